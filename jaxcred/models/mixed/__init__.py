"""One engine for GLMMs and HGLMs."""
