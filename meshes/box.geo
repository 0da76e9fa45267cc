// The unit cube, with its floor, its lid and its sides named.
// gmsh -3 -format msh22 box.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
MeshSize{:} = 1;
Physical Surface("floor") = {5};
Physical Surface("lid") = {6};
Physical Surface("sides") = {1:4};
Physical Volume("box") = {1};
