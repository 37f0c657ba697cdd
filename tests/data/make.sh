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
for version in 22 41; do
  gmsh -2 plate.geo -format msh$version -save_parametric -o plate${version}_parametric.msh
  gmsh -2 plate.geo -format msh$version -part 3 -part_ghosts -o plate${version}_parts.msh
  gmsh -2 cell.geo -format msh$version -bin -save_parametric -o cell${version}_binary.msh
done
gmsh -2 plate.geo -format msh40 -o plate40.msh
gmsh -2 plate.geo -part 3 -bin -o plate41_parts_binary.msh
gmsh -2 plate.geo -part 2 -part_split -o plate_split.msh && rm plate_split_2.msh
gmsh -2 cell.geo -format msh22 -o cell22.msh
gmsh -2 cell.geo -format msh40 -o cell40.msh
gmsh -2 cell.geo -part 2 -o cell_parts.msh
gmsh -1 cell.geo -setnumber dim 1 -o cell_line.msh
gmsh -3 cell.geo -setnumber dim 3 -setnumber h 0.7 -o cell_tets.msh
gmsh -2 cell.geo -setnumber hole 1 -o cell_hole.msh
gmsh -2 cell.geo -setnumber skew 0.5 -o cell_skew.msh
gmsh -2 cell.geo -setnumber quads 5 -order 2 -o cell_quads.msh
gmsh -2 cell.geo -setnumber quads 2 -o cell_narrow.msh
gmsh -3 cell.geo -setnumber dim 3 -setnumber quads 5 -o cell_hexes.msh
gmsh -2 sector.geo
