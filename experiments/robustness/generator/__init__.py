"""Small convex problems that mix the features at random, each with a dense program to judge it."""
