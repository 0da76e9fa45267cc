// The ring 1 < r < 2, with 96 straight edges around the hole and 192 around the rim.
// gmsh -2 -format msh41 annulus.geo
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0, 0, 0, 2};
Curve Loop(1) = {2};
Curve Loop(2) = {1};
Plane Surface(1) = {1, 2};
Transfinite Curve{1} = 97;
Transfinite Curve{2} = 193;

// Cells grow away from both circles.
Field[1] = MathEval;
Field[1].F = "0.32 - 0.5*Abs(Sqrt(x*x + y*y) - 1.5)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inner") = {1};
Physical Curve("outer") = {2};
Physical Surface("ring") = {1};
