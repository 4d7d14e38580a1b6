"""Map files. Each reader gives a `Layer`, of which sites take the points and buildings the rings."""
