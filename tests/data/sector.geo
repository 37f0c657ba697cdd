// A quarter of a ring, whose two cuts are periodic by a rotation.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {2, 0, 0, 0.5};
Point(4) = {0, 2, 0, 0.5}; Point(5) = {0, 1, 0, 0.5};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {5, 4}; Circle(4) = {2, 1, 5};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Periodic Curve{3} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 2};
Physical Surface("sector") = {1};
