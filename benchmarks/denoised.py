"""Voxels as the fit gets them after denoising, without the files in between."""

import numpy as np

from bids_mcdpc.method.voxels import CENTRE, Voxels, read_neighbours
from bids_mcdpc.preproc.denoise import denoise


def denoised_voxels(phantom, acquisition, snr, count, seed):
    """Some voxels of a phantom's denoised image, and the truth of each."""
    result = denoise(phantom.image(acquisition, snr, seed), acquisition)
    ids = np.random.default_rng(seed).choice(len(phantom.tissues), count, replace=False)
    where, flat = (
        np.unravel_index(ids, phantom.shape),
        result.data.reshape(-1, len(acquisition), order="F"),
    )
    around = read_neighbours(flat.__getitem__, np.transpose(where), phantom.shape)
    voxels = Voxels(around[:, CENTRE], ids, result.sigma[where], result.rank[where], around)
    return voxels, [phantom.tissues[i] for i in ids]
