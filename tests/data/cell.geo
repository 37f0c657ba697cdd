// A periodic cell of the size 2 x 1 x 1, in the dimension `dim`. make.sh sets the options.
SetFactory("OpenCASCADE");
DefineConstant[dim = 2, h = 0.3, hole = 0, skew = 0, quads = 0];
Mesh.MeshSizeMin = h; Mesh.MeshSizeMax = h;
If (dim == 1)  // gmsh has no periodic points, but joins the ends of two periodic curves
  Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 1, 0}; Point(4) = {0, 1, 0};
  Line(1) = {1, 2}; Line(2) = {2, 3}; Line(4) = {1, 4};
  Periodic Curve{2} = {4} Translate{2, 0, 0};
  Physical Curve("cell") = {1};
ElseIf (dim == 2)
  Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2 + skew, 1, 0}; Point(4) = {skew, 1, 0};
  Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
  Curve Loop(1) = {1, 2, -3, -4};
  If (hole)
    Circle(5) = {1, 0.5, 0, 0.2}; Curve Loop(2) = {5}; Plane Surface(1) = {1, 2};
  Else
    Plane Surface(1) = {1};
  EndIf
  Periodic Curve{2} = {4} Translate{2, 0, 0};
  If (skew || quads)
    Periodic Curve{3} = {1} Translate{skew, 1, 0};
  EndIf
  If (quads)
    Transfinite Curve{1:4} = quads + 1; Transfinite Surface{1}; Recombine Surface{1};
  EndIf
  Physical Surface("cell") = {1}; Physical Curve("floor") = {1}; Physical Curve("seam") = {2, 4};
Else
  Box(1) = {0, 0, 0, 2, 1, 1}; MeshSize{:} = h;
  Periodic Surface{2} = {1} Translate{2, 0, 0};
  Periodic Surface{4} = {3} Translate{0, 1, 0};
  If (quads)  // gmsh lists no periodic nodes on transfinite surfaces
    Transfinite Curve{:} = quads + 1; Transfinite Surface{:}; Recombine Surface{:};
    Transfinite Volume{1};
  EndIf
  Physical Volume("cell") = {1}; Physical Surface("floor") = {5}; Physical Surface("seam") = {1};
EndIf
