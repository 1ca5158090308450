"""Who works on which piece of an image: memory plans, tiles, blending, threads and Dask."""
