#!/bin/sh
# Remakes the mesh files here, with gmsh. The .h5 and .json files pin releases: never remake them.
set -e
for version in 22 41; do
  gmsh -2 plate.geo -format msh$version -o plate$version.msh
  gmsh -2 plate.geo -format msh$version -bin -o plate${version}_binary.msh
done
gmsh -2 plate.geo -setnumber quads 1 -o plate_quads.msh
gmsh -2 plate.geo -setnumber bare 1 -o plate_bare.msh
gmsh -2 drum.geo -order 2 -o disc.msh
gmsh -3 drum.geo -order 2 -setnumber tets 1 -o drum_tets.msh
gmsh -3 drum.geo -order 2 -setnumber hexes 1 -o drum_hexes.msh
gmsh -2 channel.geo
