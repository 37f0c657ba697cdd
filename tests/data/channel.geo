// A channel that widens, in unstructured triangles.
Point(1) = {0, 0, 0, 0.15}; Point(2) = {3.5, 0, 0, 0.15};
Point(3) = {3.5, 0.8, 0, 0.15}; Point(4) = {0, 0.5, 0, 0.15};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Surface("channel") = {1};
