"""The data structures behind `PairwiseMRF`. They import no inference method and no file format."""
