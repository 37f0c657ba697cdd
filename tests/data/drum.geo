// A cylinder of radius 1 and height 1, for curved cells. With -2 it is a disc.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMin = 0.8; Mesh.MeshSizeMax = 0.8;
Disk(1) = {0, 0, 0, 1};
If (Exists(hexes))
  Mesh.RecombinationAlgorithm = 3; Recombine Surface{1};
  Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; }
ElseIf (Exists(tets))
  Extrude {0, 0, 1} { Surface{1}; }
EndIf
Physical Surface("base") = {1};
If (Exists(hexes) || Exists(tets))
  Physical Volume("drum") = {1};
EndIf
