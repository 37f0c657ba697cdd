// A quarter turn of pipe. Its end in the plane x = 0 is the inlet.
// gmsh -3 elbow.geo
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 1.6, 0.5, Pi / 2};
Translate {0, -1.6, 0} {Volume{1};}

inlet() = Surface In BoundingBox{-0.01, -1, -1, 0.01, 1, 1};
walls() = Abs(Boundary{Volume{1};});
walls() -= inlet();
Physical Volume("body") = {1};
Physical Surface("inlet") = {inlet()};
Physical Surface("walls") = {walls()};
Mesh.MeshSizeMax = 0.12;
