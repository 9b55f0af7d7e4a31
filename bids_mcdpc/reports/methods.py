"""The methods paragraph of a scan, from the record of what ran."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bids_mcdpc.core.axes import AXES
from bids_mcdpc.derivatives.outputs import POOLED
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import atlases_of
from bids_mcdpc.io.atlas import HUMAN
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.reports.sections import describe_calibration

REFERENCES = {
    "Reymbaut et al. 2020": "Reymbaut A, de Almeida Martins JP, Tax CMW, Szczepankiewicz F, "
    "Jones DK, Topgaard D (2020). Resolving orientation-specific diffusion-relaxation features "
    "via Monte-Carlo density-peak clustering in heterogeneous brain tissue. arXiv:2004.08626.",
    "Reymbaut et al. 2021": "Reymbaut A, Critchley J, Durighel G, Sprenger T, Sughrue M, "
    "Bryskhe K, Topgaard D (2021). Toward nonparametric diffusion-T1 characterization of crossing "
    "fibers in the human brain. Magnetic Resonance in Medicine 85(5):2815–2827. "
    "doi:10.1002/mrm.28604.",
    "Novikov et al. 2019": "Novikov DS, Fieremans E, Jespersen SN, Kiselev VG (2019). Quantifying "
    "brain microstructure with diffusion MRI: theory and parameter estimation. NMR in Biomedicine "
    "32(4):e3998. doi:10.1002/nbm.3998.",
    "Tariq et al. 2016": "Tariq M, Schneider T, Alexander DC, Wheeler-Kingshott CAG, Zhang H "
    "(2016). Bingham-NODDI: mapping anisotropic orientation dispersion of neurites using diffusion "
    "MRI. NeuroImage 133:207–223. doi:10.1016/j.neuroimage.2016.01.046.",
    "Polzehl and Spokoiny 2006": "Polzehl J, Spokoiny V (2006). Propagation-separation approach "
    "for local likelihood estimation. Probability Theory and Related Fields 135(3):335–362.",
    "Lampinen et al. 2020": "Lampinen B, Szczepankiewicz F, Mårtensson J, et al. (2020). Towards "
    "unconstrained compartment modeling in white matter using diffusion-relaxation MRI with "
    "tensor-valued diffusion encoding. Magnetic Resonance in Medicine.",
    "Westin et al. 2016": "Westin CF, Knutsson H, Pasternak O, et al. (2016). Q-space trajectory "
    "imaging for multidimensional diffusion MRI of the human brain. NeuroImage 135:345–362. "
    "doi:10.1016/j.neuroimage.2016.02.039.",
    "Szczepankiewicz et al. 2016": "Szczepankiewicz F, van Westen D, Englund E, et al. (2016). The "
    "link between diffusion MRI and tumor heterogeneity: mapping cell eccentricity and density by "
    "diffusional variance decomposition (DIVIDE). NeuroImage 142:522–532. "
    "doi:10.1016/j.neuroimage.2016.07.038.",
    "Yeh et al. 2018": "Yeh FC, Panesar S, Fernandes D, et al. (2018). Population-averaged atlas "
    "of the macroscale human structural connectome and its network topology. NeuroImage "
    "178:57–68.",
    "Narvaez et al. 2022": "Narvaez O, Svenningsson L, Yon M, Sierra A, Topgaard D (2022). "
    "Massively multidimensional diffusion-relaxation correlation MRI. Frontiers in Physics "
    "9:793966.",
    "Yeh 2022": "Yeh FC (2022). Population-based tract-to-region connectome of the human brain and "
    "its hierarchical topology. Nature Communications 13:4933.",
    "Avants et al. 2008": "Avants BB, Epstein CL, Grossman M, Gee JC (2008). Symmetric "
    "diffeomorphic image registration with cross-correlation. Medical Image Analysis 12(1):26–41.",
    "Garyfallidis et al. 2014": "Garyfallidis E, Brett M, Amirbekian B, et al. (2014). Dipy, a "
    "library for the analysis of diffusion MRI data. Frontiers in Neuroinformatics 8:8.",
    "Rodriguez and Laio 2014": "Rodriguez A, Laio A (2014). Clustering by fast search and find of "
    "density peaks. Science 344(6191):1492–1496. doi:10.1126/science.1242072.",
}

_MENDED = "Any blank volumes and saturated values were left out, and integer overflow was undone."
_MOMENTS = (
    "FA and µFA (Westin et al. 2016) and the isotropic and anisotropic kurtosis (Szczepankiewicz "
    "et al. 2016) are posterior medians, given each shell's spherical harmonics of degrees 0 and 2 "
    "and a broad prior over mixtures of tensors."
)
_WALLS = (
    " The axons were cylinders of one radius, in the approximation of a Gaussian phase, and all "
    "other tissue could depend on frequency too."
)
_PROPOSALS = (
    "Density peaks (Rodriguez and Laio 2014) among the axes of all solutions' prolate components, "
    "at a fixed cutoff of {cutoff_angle:g}°, proposed up to {max_fibres} fibres. "
)
_TISSUE_MODEL = (
    "The signal was then fitted with the Standard Model of white matter (Novikov et al. 2019): for "
    "each fibre, axons and a coaxial tensor, each with its own values (Lampinen et al. 2020), in a "
    "Bingham distribution of axes (Tariq et al. 2016), beside free "
    "water and optional grey matter. A fibre was kept if the cost (−2 log posterior) rose by at "
    "least {fibre_evidence:g} without it, and it lay {min_separation:g}° from any heavier one. "
    "Priors were Gaussian and cut at physical limits. The posterior was found by Laplace's method "
    "and averaged over simpler variants of the model. It gave the axonal and extra-axonal values, "
    "the axonal fraction and the orientation dispersion index, with all 90% intervals and tests of "
    "differences between fibres; these were widened where the model fitted worse than the "
    "distribution. "
)
_MOVED = (
    "Each fibre's means over its thin components were moved from their medians across solutions "
    "towards the model's, by a share of {bias_correction:g} where the model fitted and by less "
    "where it did not."
)
_UNMOVED = "Each fibre's means over its thin components are their medians across solutions."
_POOLED = (
    "Pooled values, from which those of bundles and regions were taken, came from a hierarchical "
    "model: each fibre's tissue values were Gaussian about those typical of its bundle, which were "
    "estimated from the likelihoods of fibres within {pool_angle:g}° and at most {pool_reach:g} "
    "mm. Neighbours were weighed by propagation and separation (Polzehl and Spokoiny 2006)."
)
_SHARED = (
    "Every prior was counted once for a neighbourhood, as was a departure from the model that its "
    "voxels shared. The signal of grey matter was taken from the {source}."
)
_NAMED = (
    "The template of the atlas {} was registered to the scan's anisotropy, by an affine transform "
    "and symmetric normalisation (Avants et al. 2008) in DIPY (Garyfallidis et al. 2014). Its "
    "streamlines were then bent along the scan's fibres, and each took the values of the fibre "
    "closest to its direction."
)
_HCP = (
    "That atlas (Yeh et al. 2018; Yeh 2022) is under CC BY-SA 4.0, and its template under the "
    "WU-Minn HCP Open Access Data Use Terms. Data were provided in part by the Human Connectome "
    "Project, WU-Minn Consortium (Principal Investigators: David Van Essen and Kamil Ugurbil; "
    "1U54MH091657), funded by the 16 NIH Institutes and Centers that support the NIH Blueprint for "
    "Neuroscience Research, and by the McDonnell Center for Systems Neuroscience at Washington "
    "University."
)


class Methods(NamedTuple):
    text: str
    references: list[str]


def describe_methods(scan: SavedFit) -> Methods:
    record = scan.record
    parts = [
        f"The data ({_protocol(scan.acquisition)}) were processed with bids-mcdpc "
        f"{record.release}.",
        *describe_preprocessing(record),
        *[_MENDED] * record.mended,
        *describe_calibration(scan),
        *_inversion(
            record, scan.measures, denoised="sigma" in scan.qc or "noise_map" in record.played
        ),
        *[_MOMENTS] * bool(scan.moments),
        *_fibres(record, scan.tissue_measures),
        *([_POOLED.format(**record.settings)] if scan.has(POOLED) else []),
        *([_SHARED.format(**record.grey_matter)] if record.grey_matter else []),
        *(f"{_NAMED.format(name)} {_HCP * (name == HUMAN)}".strip() for name in atlases_of(scan)),
    ]
    text = " ".join(parts)
    known = REFERENCES | _PREPROCESSING_REFERENCES
    return Methods(text, sorted(full for short, full in known.items() if short in text))


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _protocol(acquisition: Acquisition) -> str:
    shapes = np.unique(acquisition.bdelta[acquisition.b > B_ZERO].round(1) + 0.0)
    facts = [f"{len(acquisition)} volumes", f"b up to {1000 * acquisition.b.max():.0f} s/mm²"]
    facts.append(f"b-tensor shapes bΔ of {listed([f'{shape:g}' for shape in shapes])}")
    for name, times in acquisition.times.items():
        ends = (f"{1000 * end:.5g}" for end in (np.nanmin(times), np.nanmax(times)))
        facts.append(f"{AXES[name].label} {'–'.join(dict.fromkeys(ends))} ms")
    return "; ".join(facts)


def _inversion(record: Record, measures: list[str], denoised: bool) -> list[str]:
    settings = record.settings
    rates = [name.upper() for name in ("r2", "r1") if name in measures]
    what = listed(["axially symmetric diffusion tensors", *(f"rates {rate}" for rate in rates)])
    cited = "Reymbaut et al. 2020" + "; Reymbaut et al. 2021" * ("R1" in rates)
    sentences = [
        f"Each voxel's signal was inverted into a distribution {record.dimensions} of {what} by "
        f"a Monte-Carlo search with non-negative least squares, for {settings['n_bootstraps']} "
        f"bootstrap resamples of the volumes ({cited})."
    ]
    if record.frequencies:
        sentences.append(
            "Each tensor's eigenvalues were Lorentzian in frequency (Narvaez et al. 2022). Maps "
            "hold at {:g} Hz, and slopes between that and {:g} Hz.".format(*record.frequencies)
        )
    if "random_seed" not in settings:
        return [*sentences, "This inversion was made beforehand, with md-dmri."]
    ranges = ["diffusivities of {:g}–{:g} µm²/ms".format(*settings["diffusivity_range"])]
    ranges += ["{} of {:g}–{:g} /s".format(r, *settings[f"{r.lower()}_range"]) for r in rates]
    sentences.append(
        f"Components had {listed(ranges)}, and a solution kept at most "
        f"{settings['max_components']} (random seed {settings['random_seed']})."
    )
    if record.solutions:
        # The record's method is that of the clustering, and a warning tells if they differ.
        return [*sentences, "The solutions were those saved by an earlier run."]
    if settings["method"] == "published":
        return [
            *sentences,
            f"Every solution was searched afresh, in {settings['proliferation_rounds']} rounds of "
            f"random components and {settings['mutation_rounds']} of mutants, with "
            f"{settings['candidates']} candidates each.",
        ]
    if settings["founders"] < settings["n_bootstraps"]:
        sentences.append(
            f"Departing from that paper, only {settings['founders']} founding solutions were "
            "searched afresh, and the others were fitted with components that they inherited."
        )
    if settings["noise_floor"] == "auto" and not denoised:
        channels = settings.get("noise_channels", 1)
        floor = "Rician floor" if channels == 1 else f"noise floor of {channels:g} channels"
        sentences.append(f"The fit allowed for the {floor} in voxels of plain magnitude data.")
    return sentences


def _fibres(record: Record, tissue_measures: list[str]) -> list[str]:
    settings = record.settings
    bins = (
        "Components were binned as big (Diso > {big_diso:g} µm²/ms), or else as thin "
        "(DΔ ≥ {thin_ddelta:g}) or thick."
    )
    if settings["method"] == "published":
        fibres = (
            "The axes of all solutions' components with DΔ > {thin_ddelta:g} were grouped into at "
            "most {max_fibres} fibres by Monte-Carlo density-peak clustering (MC-DPC; Reymbaut et "
            "al. 2020; Rodriguez and Laio 2014), starting from the number of peaks of the "
            "orientation distribution (Watson kernel, κ = {kappa:g}), with the cutoff of least "
            "entropy and a least weight of {min_cluster_weight:g} of all clusters. Each fibre's "
            "values are the medians across solutions of its weighted means, and its 90% intervals "
            "their percentiles."
        )
    elif tissue_measures:
        fibres = _PROPOSALS + _TISSUE_MODEL + (_MOVED if settings["bias_correction"] else _UNMOVED)
        fibres += _WALLS * bool(record.frequencies)
    else:  # an output folder of the first release
        fibres = (
            "Density peaks (Rodriguez and Laio 2014) among the axes of all solutions' components "
            "with DΔ > {thin_ddelta:g}, at a fixed cutoff of {cutoff_angle:g}°, proposed up to "
            "{max_fibres} fibres. Each was confirmed by a χ² test (threshold {fibre_evidence:g}) "
            "in a compact model of dispersed tensors over an orientation-free background. Each "
            "fibre's values are the medians across solutions of its weighted means"
        )
        if settings["bias_correction"]:
            fibres += ", corrected for bias towards that model as far as it fits"
        fibres += (
            ". The 90% intervals and the tests of differences between fibres combine the "
            "bootstrap and the model."
        )
    return [bins.format(**settings), fibres.format(**settings)]


# --- The sentences of the methods paragraph that tell of preprocessing, and their sources.

_CORRECTED = {
    "gibbs": "Gibbs ringing",
    "motion": "motion",
    "fieldmaps": "susceptibility distortion",
    "drift": "signal drift",
}

_PREPROCESSING_REFERENCES = {
    "Andersson et al. 2003": "Andersson JLR, Skare S, Ashburner J (2003). How to correct "
    "susceptibility distortions in spin-echo echo-planar images: application to diffusion tensor "
    "imaging. NeuroImage 20(2):870–888. doi:10.1016/S1053-8119(03)00336-7.",
    "Eichner et al. 2015": "Eichner C, Cauley SF, Cohen-Adad J, et al. (2015). Real "
    "diffusion-weighted MRI enabling true signal averaging and increased diffusion contrast. "
    "NeuroImage 122:373–384. doi:10.1016/j.neuroimage.2015.07.074.",
    "Kellner et al. 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing "
    "artifact removal based on local subvoxel-shifts. Magnetic Resonance in Medicine "
    "76:1574–1581.",
    "Koay and Basser 2006": "Koay CG, Basser PJ (2006). Analytically exact correction scheme for "
    "signal extraction from noisy magnitude MR signals. Journal of Magnetic Resonance "
    "179(2):317–322. doi:10.1016/j.jmr.2006.01.016.",
    "Nilsson et al. 2015": "Nilsson M, Szczepankiewicz F, van Westen D, Hansson O (2015). "
    "Extrapolation-based references improve motion and eddy-current correction of high b-value "
    "DWI data: application in Parkinson's disease dementia. PLoS One 10(11):e0141825. "
    "doi:10.1371/journal.pone.0141825.",
    "Veraart et al. 2016": "Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, "
    "Fieremans E (2016). Denoising of diffusion MRI using random matrix theory. NeuroImage "
    "142:394–406. doi:10.1016/j.neuroimage.2016.08.016.",
}


def matrix(sizes: Iterable[int]) -> str:
    return "×".join(map(str, sizes))


def describe_preprocessing(record: Record) -> list[str]:
    if record.preprocessed:
        return ["They had been corrected beforehand, and were fitted unchanged."]
    steps, sentences = record.steps, []
    rician = steps.get("rician", {}).get("method")
    if "zero_filling" in steps:
        stored, acquired = (matrix(steps["zero_filling"][key]) for key in ("stored", "acquired"))
        sentences.append(
            f"The spectrum of the noise showed that the images had been zero-filled from about "
            f"{acquired} to {stored} voxels, so they were corrected at the acquired resolution."
        )
    if rician == "phase":
        sentences.append(
            "The phase images were used to make the data real, free of Rician bias (after Eichner "
            "et al. 2015)."
        )
    if "denoise" in steps:
        patch = f"{matrix(steps['denoise']['patch'])} voxels"
        if strides := steps["denoise"].get("strides"):
            patch += f", taken {max(strides)} apart because neighbours shared their noise"
        sentences.append(
            f"Noise was removed by MP-PCA (Veraart et al. 2016) in patches of {patch}."
        )
    if rician == "method of moments":
        source = "" if "denoise" in steps else ", with the noise of MP-PCA (Veraart et al. 2016)"
        bias = "The Rician bias"
        if channels := steps["rician"].get("channels"):
            bias = f"The noise floor, that of {channels:g} effective channels as the data showed,"
        sentences.append(
            f"{bias} was removed by the method of moments (Koay and Basser 2006){source}."
        )
    if "gibbs" in steps:
        partial = ", allowing for partial Fourier" * steps["gibbs"]["partial_fourier"]
        sentences.append(
            f"Gibbs ringing was removed by local subvoxel shifts (Kellner et al. 2016){partial}."
        )
    if "motion" in steps:
        sentences.append(
            "Rigid motion and linear eddy currents were corrected by registration to extrapolated "
            "references (after Nilsson et al. 2015), and the b-tensors were rotated to match."
        )
        if lost := steps["motion"]["volumes_with_dropout"]:
            sentences.append(f"Slices that lost signal, in {lost} of the volumes, were not fitted.")
    if "fieldmaps" in steps:
        sentences.append(
            "Susceptibility distortion was estimated from images of opposite phase encoding "
            "(after Andersson et al. 2003), and corrected with Jacobian modulation."
        )
    if "drift" in steps:
        sentences.append(
            f"A drift of the signal by {steps['drift']['largest_change']:+.1%} was estimated from "
            "the shells that were repeated over time, and divided out. The gain was taken to carry "
            "on from one series to the next, unless the data or the sidecars showed otherwise."
        )
    if "zero_filling" in steps:
        sentences.append("Each volume was then resampled to the stored grid, by cubic splines.")
    elif steps.keys() & {"motion", "fieldmaps"}:
        sentences.append("Each volume was resampled at most once, by cubic splines.")
    if not sentences:
        return ["No correction was applied."]
    undone = [text for step, text in _CORRECTED.items() if step not in steps]
    return sentences + [f"There was no correction for {' or for '.join(undone)}."] * bool(undone)
