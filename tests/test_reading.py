"""The forms in which users save measurements."""

import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import simulate

import unfolded_sbl as usbl
from unfolded_sbl.io.containers import open_variables
from unfolded_sbl.io.reading import read_channels
from unfolded_sbl.io.writing import write_variables

FORMATS = ["a.npz", "a.h5", "v5.mat", "v7.mat", "v73.mat"]


def variables(count=5, pilots=6, antennas=8, **options):
    measurement = simulate(usbl.arrays.ula(antennas), count, pilots, **options)
    names = ("y", "X", "h", "h_uplink", "positions", "frequency", "uplink_frequency")
    return {name: np.asarray(getattr(measurement, name)) for name in names}


def save(path, content):
    if path.name == "v7.mat":
        scipy.io.savemat(path, content, do_compression=True)
    else:
        write_variables(path, content, "7.3" if path.name == "v73.mat" else "5")
    return path


def assert_holds(measurement, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(np.asarray(getattr(measurement, name)), value, rtol=1e-6)
        assert np.shape(getattr(measurement, name)) == value.shape


def batch_last(values):
    return np.moveaxis(values, 0, -1)


def paired(values):
    return np.stack([values.real, values.imag], axis=-1)


def each(change):
    return lambda data: {name: change(value) if np.iscomplexobj(value) else value for name, value in data.items()}


FORMS = {
    "plain": lambda data: data,
    "double": each(lambda values: values.astype(complex)),
    "batch last": each(batch_last),
    "real and imaginary": each(paired),
    "both": each(lambda values: paired(batch_last(values))),
    "padded": lambda data: data | {"h": data["h"][:, None, None, :, None]} if data["h"].ndim == 2 else data,
    "upper case": lambda data: {name.swapcase(): value for name, value in data.items()},
    "h beside H": lambda data: {"H": 2 * data["h"], "x": np.ones(3), **data},
    "1 x 1 and a row": lambda data: (
        data | {"frequency": np.full((1, 1), data["frequency"]), "positions": data["positions"].T}
    ),
    "three columns": lambda data: data | {"positions": np.insert(data["positions"], [0, 1], [0.5, 25.0], axis=1)},
}


@pytest.mark.parametrize("observations", [1, 3])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", FORMATS)
def test_every_form_in_every_format(tmp_path, name, form, observations):
    data = variables(observations=observations)
    assert_holds(usbl.read_measurement(save(tmp_path / name, FORMS[form](data))), data)


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1)])
@pytest.mark.parametrize("name", FORMATS)
def test_one_channel_as_a_vector_with_real_pilots(tmp_path, name, shape):
    data = variables(count=1)
    data["X"] = np.sign(data["X"][0].real).astype(np.int8)
    vectors = {key: data[key].reshape(shape) for key in ("y", "h", "h_uplink", "positions")}
    assert_holds(usbl.read_measurement(save(tmp_path / name, data | vectors)), data)


def test_variables_inside_one_struct_or_group(tmp_path):
    data = variables()
    scipy.io.savemat(tmp_path / "s.mat", {"capture": {**data, "note": "text"}})
    write_variables(tmp_path / "s73.mat", {f"capture/{key}": value for key, value in data.items()}, "7.3")
    for name in ("s.mat", "s73.mat"):
        assert_holds(usbl.read_measurement(tmp_path / name), data)
    scipy.io.savemat(tmp_path / "two.mat", {"a": data, "b": {"y": data["y"]}})
    with pytest.raises(usbl.InputError, match=r"y could be a\.y or b\.y.*--key"):
        usbl.read_measurement(tmp_path / "two.mat")
    assert_holds(usbl.read_measurement(tmp_path / "two.mat", keys={"y": "b.y"}), data)


def test_other_names(tmp_path):
    data = variables()
    path = save(tmp_path / "a.npz", {{"y": "rx", "h_uplink": "h", "h": "truth"}.get(k, k): v for k, v in data.items()})
    with pytest.raises(usbl.InputError, match=r"no y \(found: rx, X, .*--key y=NAME"):
        usbl.read_measurement(path)
    assert_holds(usbl.read_measurement(path, keys={"y": "rx", "h": "truth", "h_uplink": "h"}), data)
    assert usbl.read_measurement(path, keys={"y": "rx", "h_uplink": "h"}).h is None
    assert usbl.read_measurement(path, keys={"y": "rx", "h": None}).h is None


def test_ambiguous_axes_are_never_guessed(tmp_path):
    data = variables(count=6)
    square = {"y": data["y"], "X": data["X"][0], "positions": data["positions"], "frequency": data["frequency"]}
    path = save(tmp_path / "a.npz", square | {"y": data["y"].T})
    with pytest.raises(usbl.InputError, match=r"ambiguous.*--axes y=BT or --axes y=TB"):
        usbl.read_measurement(path)
    assert_holds(usbl.read_measurement(path, axes={"y": "TB"}), square)
    assert_holds(usbl.read_measurement(save(path, each(batch_last)(data))), data)  # X and h show the order
    with pytest.raises(usbl.InputError, match="--axes y=BX does not fit"):
        usbl.read_measurement(path, axes={"y": "BX"})
    with pytest.raises(usbl.InputError, match=r"do not agree.*--axes X=NT"):
        usbl.read_measurement(save(path, square | {"X": square["X"].T}))
    assert_holds(usbl.read_measurement(path, axes={"X": "NT", "y": "BT"}), square)


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_files_that_matlab_wrote(shared_data, version):
    for stem in ("array", "complex"):
        expected = scipy.io.loadmat(shared_data / "mat" / f"{stem}_v6.mat")
        with open_variables(shared_data / "mat" / f"{stem}_{version}.mat") as found:
            numeric = {
                name: found[name].read()
                for name in found
                if found[name].kind in ("real", "complex") and 0 not in found[name].shape
            }
        assert numeric.keys() == {k for k, v in expected.items() if k[0] != "_" and v.dtype.kind in "iufc" and v.size}
        for name, values in numeric.items():
            np.testing.assert_array_equal(values, expected[name])
            assert values.shape == expected[name].shape


def test_our_v73_files_are_laid_out_as_matlabs(shared_data, tmp_path):
    theirs = shared_data / "mat" / "complex_v7.3.mat"
    with open_variables(theirs) as found:
        ours = save(tmp_path / "v73.mat", {name: variable.read() for name, variable in found.items()})
    assert ours.read_bytes()[124:128] == theirs.read_bytes()[124:128]
    with h5py.File(ours) as first, h5py.File(theirs) as second:
        for name in second:
            assert (first[name].dtype, first[name].shape) == (second[name].dtype, second[name].shape)
            assert dict(first[name].attrs) == dict(second[name].attrs)


@pytest.mark.parametrize("change", [lambda h: h, np.transpose, paired, lambda h: h[:, None, :, None]])
def test_channel_sets(tmp_path, change):
    h = variables()["h"]
    np.save(tmp_path / "h.npy", change(h))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.npy", 8)[..., 0], h)


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.97])
@pytest.mark.parametrize("name", FORMATS)
def test_truncated_and_empty_files(tmp_path, name, share):
    path = save(tmp_path / name, variables())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(usbl.InputError, match=r"is empty|truncated"):
        usbl.read_measurement(path)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", **variables() | {"y": np.array([{}], dtype=object)})
    (tmp_path / "b.npz").write_bytes(pickle.dumps(variables()))
    for name in ("a.npz", "b.npz"):
        with pytest.raises(usbl.InputError, match="pickled"):
            usbl.read_measurement(tmp_path / name)


def test_oversized_files_are_refused_from_their_headers(tmp_path):
    small = {key: value for key, value in variables(count=1).items() if key in ("X", "positions", "frequency")}
    np.savez(tmp_path / "a.npz", **small)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive, archive.open("y.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (10**10, 6)})
    with h5py.File(save(tmp_path / "a.h5", small), "a") as file:
        file.create_dataset("y", (10**10, 6), complex, chunks=True)
    element = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    header = save(tmp_path / "v5.mat", small).read_bytes()[:128]
    (tmp_path / "v5.mat").write_bytes(header + 5 * (struct.pack("<II", 15, len(element)) + element))
    for name in ("a.npz", "a.h5", "v5.mat"):
        with pytest.raises(usbl.InputError, match="decompressed, above the limit"):
            usbl.read_measurement(tmp_path / name)
    np.savez(tmp_path / "wide.npz", y=np.ones(3), X=np.ones((3, 9000)), positions=np.arange(9000.0), frequency=1e8)
    with pytest.raises(usbl.InputError, match="antennas in X is 9000, above the limit"):
        usbl.read_measurement(tmp_path / "wide.npz")


@pytest.mark.parametrize(
    "stem",
    ["varnames", "user_defined_classdefs", "char_unicode", "struct_table_datetime", "function_handles", "sparse"],
)
def test_a_workspace_may_hold_anything_else(shared_data, tmp_path, stem):
    data = variables()
    others = (shared_data / "mat" / f"{stem}_v7.mat").read_bytes()
    (tmp_path / "both.mat").write_bytes(others + save(tmp_path / "v7.mat", data).read_bytes()[128:])
    assert_holds(usbl.read_measurement(tmp_path / "both.mat"), data)
    if stem == "varnames":
        with pytest.raises(usbl.InputError, match="c is a MATLAB string"):
            usbl.read_measurement(tmp_path / "both.mat", keys={"y": "c"})


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.uint32, np.uint64, np.int16])
@pytest.mark.parametrize("name", ["a.npz", "v5.mat", "a.h5"])
def test_whole_numbers_in_small_types(tmp_path, name, kind):
    data = variables(count=1) | {"noise_variance": kind(200), "positions": np.arange(8, dtype=kind)[:, None]}
    measurement = usbl.read_measurement(save(tmp_path / name, data | {"frequency": np.uint32(2e9)}), unit="cm")
    assert measurement.noise_variance.tolist() == [200] and measurement.positions[7, 0] == pytest.approx(0.07)


def matlab_73(path, data, write):
    with h5py.File(save(path, data), "a") as file:
        write(file)
    return path


def test_sparse_and_logical_pilots(tmp_path):
    data, X = variables(), np.eye(8)[[0, 1, 3, 4, 6, 7]]
    rest, sparse = {key: value for key, value in data.items() if key != "X"}, scipy.sparse.csc_array(X)

    def as_sparse(file):
        group = file.create_group("X")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(6))
        group.update(data=sparse.data, ir=sparse.indices.astype(np.uint64), jc=sparse.indptr.astype(np.uint64))

    def as_logical(file):
        file.create_dataset("X", data=X.T.astype(np.uint8)).attrs["MATLAB_class"] = np.bytes_("logical")

    for write in (
        lambda: save(tmp_path / "v7.mat", rest | {"X": sparse}),
        lambda: save(tmp_path / "v7.mat", rest | {"X": X.astype(bool)}),
        lambda: save(tmp_path / "a.npz", rest | {"X": X.astype(bool)}),
        lambda: matlab_73(tmp_path / "v73.mat", rest, as_sparse),
        lambda: matlab_73(tmp_path / "v73.mat", rest, as_logical),
    ):
        assert_holds(usbl.read_measurement(write()), data | {"X": X})


def test_a_struct_array_is_read_only_when_it_is_named(tmp_path):
    data = variables()
    users, rest = np.empty((1, 5), [("y", "O")]), {key: value for key, value in data.items() if key != "y"}
    users["y"][0] = list(data["y"])

    def as_references(file):
        rows = [file.create_dataset(f"#refs#/{at}", data=row[:, None]).ref for at, row in enumerate(data["y"])]
        file.create_dataset("user/y", data=np.array(rows)[:, None], dtype=h5py.ref_dtype)

    for path in (
        save(tmp_path / "v7.mat", rest | {"user": users}),
        matlab_73(tmp_path / "v73.mat", rest, as_references),
    ):
        assert_holds(usbl.read_measurement(path, keys={"y": "user.y"}), data)
        with pytest.raises(usbl.InputError, match=r"no y \(found: .*user\.y"):
            usbl.read_measurement(path)


def test_torch_files(tmp_path):
    data = variables()
    tensors = {key: torch.tensor(value) for key, value in data.items()}
    tensors |= {"X": tensors["X"].conj().resolve_conj().conj().requires_grad_(), "frequency": float(data["frequency"])}
    torch.save({"capture": tensors, "note": "text"}, tmp_path / "a.pt")
    assert_holds(usbl.read_measurement(tmp_path / "a.pt"), data)
    torch.save(data, tmp_path / "a.pt")
    with pytest.raises(usbl.InputError, match=r"torch file.*never loaded.*torch\.as_tensor"):
        usbl.read_measurement(tmp_path / "a.pt")
    np.save(tmp_path / "dict.npy", data)
    with pytest.raises(usbl.InputError, match=r"pickled.*dict.*savez"):
        usbl.read_measurement(tmp_path / "dict.npy")


def test_naming_the_axes_of_y_is_enough(tmp_path):
    data = variables(count=1, observations=5)
    data["X"] = data["X"][0]
    path = save(tmp_path / "v7.mat", data | {"y": data["y"][0], "h": data["h"][0]})
    assert_holds(usbl.read_measurement(path, axes={"y": "TM"}), data)


@pytest.mark.parametrize("pilots", [6, 8])
@pytest.mark.parametrize("arrange", [lambda W: W, batch_last])
def test_a_hermitian_combiner(tmp_path, pilots, arrange):
    data = variables(pilots=pilots)
    stored = each(arrange)(data | {"X": data["X"].conj().swapaxes(1, 2)})
    assert_holds(usbl.read_measurement(save(tmp_path / "a.npz", stored), hermitian=True), data)


def test_a_noise_covariance_is_read_and_a_stranger_of_that_name_passed_over(tmp_path):
    data, covariance = variables(), np.eye(6) * np.arange(1, 6)[:, None, None]
    measurement = usbl.read_measurement(save(tmp_path / "v7.mat", data | {"noise_covariance": batch_last(covariance)}))
    np.testing.assert_allclose(measurement.noise_variance, np.arange(1, 6))
    path = save(tmp_path / "v7.mat", data | {"noise_covariance": "white"})
    with pytest.warns(UserWarning, match="noise_covariance is not used"):
        assert_holds(usbl.read_measurement(path), data)
    with pytest.raises(usbl.InputError, match="MATLAB char"):
        usbl.read_measurement(path, keys={"noise_covariance": "noise_covariance"})
