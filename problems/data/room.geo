// An invented L-shaped living room, in metres. Mesh it with: gmsh -2 room.geo
size = 0.2;

// The outline, anticlockwise from the south-west corner, split where windows and the door are.
x[] = {0, 1.0, 3.2, 4.6, 6.6, 7.5, 7.5, 4.5, 4.5, 3.6, 2.7, 0, 0,   0};
y[] = {0, 0,   0,   0,   0,   0,   3.4, 3.4, 5.5, 5.5, 5.5, 5.5, 4.6, 2.6};
For k In {0:13}
  Point(k + 1) = {x[k], y[k], 0, size};
EndFor
For k In {1:14}
  Line(k) = {k, k % 14 + 1};
EndFor
Curve Loop(1) = {1:14};

// Four panels of underfloor heating.
left[]   = {0.8, 4.5, 0.3, 2.6};
right[]  = {3.4, 7.0, 1.3, 4.1};
bottom[] = {0.3, 0.3, 2.4, 3.6};
top[]    = {1.3, 1.3, 4.9, 4.8};
For k In {0:3}
  p = 20 + 4 * k;
  Point(p)     = {left[k],  bottom[k], 0, size};
  Point(p + 1) = {right[k], bottom[k], 0, size};
  Point(p + 2) = {right[k], top[k],    0, size};
  Point(p + 3) = {left[k],  top[k],    0, size};
  For j In {0:3}
    Line(p + j) = {p + j, p + (j + 1) % 4};
  EndFor
  Curve Loop(k + 2) = {p:p + 3};
  Plane Surface(k + 2) = {k + 2};
EndFor
Plane Surface(1) = {1:5};

Physical Surface("floor", 1) = {1};
Physical Surface("heaters", 2) = {2:5};
Physical Curve("walls", 3) = {1, 3, 5:9, 11, 12, 14};
Physical Curve("windows", 4) = {2, 4, 13};
Physical Curve("door", 5) = {10};
