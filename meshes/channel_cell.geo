// One period of a channel with a row of round obstacles.
// gmsh -2 channel_cell.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {1, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Mesh.MeshSizeMax = 0.12;
left() = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 1.1, 1};
right() = Curve In BoundingBox{1.9, -0.1, -1, 2.1, 1.1, 1};
Periodic Curve{right(0)} = {left(0)} Translate{2, 0, 0};
Physical Surface("fluid") = {3};
Physical Curve("obstacle") = Curve In BoundingBox{0.7, 0.2, -1, 1.3, 0.8, 1};
Physical Curve("seam") = {left(0), right(0)};
