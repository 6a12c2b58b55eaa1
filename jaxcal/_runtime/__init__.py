"""Compiling, batching, threads, precision and factorisations: all that knows about devices."""
