// A 2 x 1 plate in two halves. make.sh saves it in each of gmsh's formats.
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {2, 0, 0, 0.5};
Point(4) = {2, 1, 0, 0.5}; Point(5) = {1, 1, 0, 0.5}; Point(6) = {0, 1, 0, 0.5};
Point(7) = {5, 5, 0, 0.5};  // belongs to no cell
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
If (!Exists(bare))
  Physical Surface("all", 1) = {1, 2};
  Physical Surface("moitié gauche", 2) = {1};
  Physical Curve("entrée d'air", 3) = {6};
  Physical Curve("rim", 4) = {1:6};
  Physical Point("stray", 5) = {7};
EndIf
If (Exists(quads))
  Transfinite Curve{1:7} = 3; Transfinite Surface{1, 2}; Recombine Surface{1, 2};
EndIf
