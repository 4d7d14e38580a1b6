"""Map files. Each gives a `Layer`, of which sites take the points and buildings the rings."""
