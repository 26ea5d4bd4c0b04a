"""How compiled kernels are kept between runs, and the threads that run them."""
