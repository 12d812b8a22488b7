"""GLMMs and HGLMs on tables."""
