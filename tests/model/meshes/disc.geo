// The unit disc. "rim" names the surface too, and holds one curve backwards, which is also in "upper".
// With Gmsh 4.15.2: gmsh -2 -order 2 -bin -save_all -format msh41 disc.geo
Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {0, 1, 0, 0.6};
Point(4) = {-1, 0, 0, 0.6}; Point(5) = {0, -1, 0, 0.6};
Circle(1) = {2, 1, 3}; Circle(2) = {4, 1, 3}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1, -2, 3, 4}; Plane Surface(1) = {1};
Physical Curve("upper") = {1, 2}; Physical Curve("rim") = {1, -2, 3, 4}; Physical Surface("rim") = {1};
