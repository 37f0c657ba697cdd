// Two discs joined by a neck. The left one is cut flat, and that cut is the inlet.
// gmsh -2 dumbbell.geo
SetFactory("OpenCASCADE");
Disk(1) = {0.5, 0, 0, 0.7};
Disk(2) = {2.4, 0, 0, 0.7};
Rectangle(3) = {0.5, -0.3, 0, 1.9, 0.6};
Rectangle(4) = {-1, -1, 0, 1, 2};
BooleanUnion(5) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
BooleanDifference(6) = {Surface{5}; Delete;}{Surface{4}; Delete;};

inlet() = Curve In BoundingBox{-0.01, -1, -1, 0.01, 1, 1};
walls() = Abs(Boundary{Surface{6};});
walls() -= inlet();
Physical Surface("body") = {6};
Physical Curve("inlet") = {inlet()};
Physical Curve("walls") = {walls()};
Mesh.MeshSizeMax = 0.07;
