"""The splitting with the starlet prior, for skies and fluorescence.

Each pass is a data step and a shrinkage, as with the wavelet prior. But here the prior variance D
is local: large where the scene is bright or has just changed, and small on the background. So no
division of spectra is near the data step, and the solver does all of it.
"""
