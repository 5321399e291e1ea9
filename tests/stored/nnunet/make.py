"""Writes the tiny nnU-Net results folders here, each with a scan and nnU-Net's own labels for it.

Run it with an interpreter that has nnunetv2. The stored files come from version 2.8.1. The weights
are random, and the scans are blurred noise.
"""

# nnunetv2 lives in an environment of its own, because it would replace our PyTorch.
# pyright: reportMissingImports=false

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name
from nnunetv2.utilities.plans_handling.plans_handler import PlansManager
from scipy import ndimage

HERE = Path(__file__).parent
LABELS = {"background": 0, "one": 1, "Left two": 2, "Right two": 3, "four": 4, "ignore": 5}
RESAMPLING = "resample_data_or_seg_to_shape"
STRIDES = [[1, 1, 1], [1, 2, 2], [2, 2, 2]]
KERNELS = [[1, 3, 3], [3, 3, 3], [3, 1, 3]]


def architecture(name, **depths):
    return {
        "network_class_name": f"dynamic_network_architectures.architectures.unet.{name}",
        "arch_kwargs": {
            "n_stages": 3, "features_per_stage": [4, 4, 6], "kernel_sizes": KERNELS,
            "strides": STRIDES, "n_conv_per_stage_decoder": [1, 2], "conv_bias": True,
            "conv_op": "torch.nn.modules.conv.Conv3d", "dropout_op": None,
            "norm_op": "torch.nn.modules.instancenorm.InstanceNorm3d",
            "norm_op_kwargs": {"eps": 1e-5, "affine": True}, "dropout_op_kwargs": None,
            "nonlin": "torch.nn.LeakyReLU", "nonlin_kwargs": {"inplace": True}, **depths,
        },
        "_kw_requires_import": ["conv_op", "norm_op", "dropout_op", "nonlin"],
    }  # fmt: skip


def write(name, trainer, configuration, folds, mirror, voxel, top, **changes):
    rng, folder = np.random.default_rng(len(name)), HERE / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    resampling = {"is_seg": False, "order": 3, "order_z": 0, "force_separate_z": None}
    settings = {
        "preprocessor_name": "DefaultPreprocessor", "patch_size": [8, 24, 16],
        "use_mask_for_norm": [False], "resampling_fn_data_kwargs": resampling,
        "resampling_fn_seg_kwargs": resampling | {"is_seg": True, "order": 1},
        "resampling_fn_probabilities_kwargs": resampling | {"order": 1},
        **{f"resampling_fn_{x}": RESAMPLING for x in ("data", "seg", "probabilities")},
        **changes,
    }  # fmt: skip
    statistics = {"mean": 480, "std": 90, "percentile_00_5": 300, "percentile_99_5": 700}
    lowres = {"inherits_from": "3d_fullres", "spacing": [2.1, 1.6, 1.7]}
    plans = {
        "image_reader_writer": "SimpleITKIO", "label_manager": "LabelManager",
        "transpose_forward": [0, 1, 2], "transpose_backward": [0, 1, 2],
        "foreground_intensity_properties_per_channel": {"0": statistics},
        "configurations": {"3d_fullres": settings, "3d_lowres": lowres}, **top,
    }  # fmt: skip
    dataset = {"channel_names": {"0": "T1"}, "labels": LABELS, "file_ending": ".nii.gz"}
    for file, content in (("plans", plans), ("dataset", dataset)):
        (folder / f"{file}.json").write_text(json.dumps(content) + "\n")

    manager = PlansManager(plans)
    for fold in folds:
        torch.manual_seed(int(rng.integers(1000)))
        network = recursive_find_trainer_class_by_name(trainer).build_network_architecture(
            manager, manager.get_configuration(configuration), 1, 5, True
        )
        for key, value in network.state_dict().items():
            if ".norm." in key and "decoder.encoder" not in key and value.is_floating_point():
                value += 0.2 * torch.rand(value.shape)
            if "seg_layers" in key:
                value *= 4 if key.endswith("weight") else 0
        saved = {
            "network_weights": network.state_dict(), "trainer_name": trainer,
            "init_args": {"configuration": configuration, "device": torch.device("cpu")},
            "inference_allowed_mirroring_axes": mirror, "_best_ema": np.float64(0.5),
        }  # fmt: skip
        (folder / f"fold_{fold}").mkdir()
        torch.save(saved, folder / f"fold_{fold}/checkpoint_final.pth")

    noise = ndimage.gaussian_filter(rng.normal(size=(23, 33, 15)), 1.5)
    data = np.pad((500 + 120 * noise / noise.std()).astype(np.int16), ((2, 1), (0, 3), (1, 2)))
    data[8:12, 8:12, 6:9] = data[:7, :9, :] = 0  # a hole, and a notch that is open to the outside
    affine = np.eye(4)
    affine[:3, :3] = np.array([[0, 0, -1], [1, 0, 0], [0, -1, 0]]) * voxel
    nib.save(nib.Nifti1Image(data, affine), folder / "scan.nii.gz")
    predictor = nnUNetPredictor(device=torch.device("cpu"), allow_tqdm=False)
    predictor.initialize_from_trained_model_folder(str(folder), folds)
    predictor.predict_from_files_sequential([[str(folder / "scan.nii.gz")]], [str(HERE / "labels")])
    (HERE / "labels.nii.gz").rename(folder / "labels.nii.gz")
    for left in HERE.glob("*.json"):
        left.unlink()


# Thick slices, a transposition, a masked z-score, two folds, and mirroring along two axes.
write(
    "plain", "nnUNetTrainer", "3d_fullres", [0, 1], (0, 1), (1.0, 1.1, 4.0),
    {"transpose_forward": [0, 2, 1], "transpose_backward": [0, 2, 1]},
    spacing=[5.0, 1.3, 1.25], normalization_schemes=["ZScoreNormalization"],
    use_mask_for_norm=[True],
    architecture=architecture("PlainConvUNet", n_conv_per_stage=[2, 1, 2]),
)  # fmt: skip
# An inherited configuration, a reader that turns scans to RAS, and the normalisation for CT.
write(
    "residual", "nnUNetTrainer", "3d_lowres", ["all"], None, (1.0, 1.2, 1.5),
    {"image_reader_writer": "NibabelIOWithReorient", "transpose_forward": [1, 2, 0],
     "transpose_backward": [2, 0, 1]},
    spacing=[1.0, 1.0, 1.0], normalization_schemes=["CTNormalization"],
    architecture=architecture("ResidualEncoderUNet", n_blocks_per_stage=[1, 2, 1]),
)  # fmt: skip
# The plans of nnU-Net 2.2 and earlier, with batch norm. Only the target spacing is anisotropic.
write(
    "old-plans", "nnUNetTrainerBN", "3d_fullres", [3], None, (1.0, 1.0, 1.0), {},
    spacing=[2.7, 0.8, 0.8], normalization_schemes=["ZScoreNormalization"],
    UNet_class_name="PlainConvUNet", UNet_base_num_features=4, unet_max_num_features=6,
    n_conv_per_stage_encoder=[1, 1, 1], n_conv_per_stage_decoder=[1, 1],
    num_pool_per_axis=[1, 2, 2], pool_op_kernel_sizes=STRIDES, conv_kernel_sizes=KERNELS,
)  # fmt: skip
