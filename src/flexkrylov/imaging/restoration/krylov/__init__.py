"""The paper's method as a way to deblur: one flexible solve of min ‖W (b − A x)‖.

W holds each pixel's weight. The preconditioner, which follows the iterates, is the prior; and the
regularisation is to stop once the residual is as small as the noise.
"""
