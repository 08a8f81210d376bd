"""From a model to machine code: trace, differentiate, emit SIMD kernels, and cache them."""
