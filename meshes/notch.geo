// A chamber with a V-shaped notch of 48° in its floor.
// gmsh -2 notch.geo
depth = 9;
half = depth * Tan(24 * Pi / 180);
Point(1) = {-12, 0, 0};
Point(2) = {-half, 0, 0};
Point(3) = {0, -depth, 0};
Point(4) = {half, 0, 0};
Point(5) = {12, 0, 0};
Point(6) = {12, 12, 0};
Point(7) = {-12, 12, 0};
For i In {1:7}
  Line(i) = {i, i % 7 + 1};
EndFor
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Physical Surface("chamber") = {1};
Mesh.MeshSizeMax = 0.34;
