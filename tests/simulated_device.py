"""A device that is as strict as a GPU and computes on the CPU, for machines that have none.

Its tensors cannot be mixed with the CPU's, turned into NumPy arrays, or drawn from the CPU's generators. Importing this
module adds the device "simulated" to the process for good, and must come before the first backward pass.
"""

import inspect
import sys
from collections import Counter
from functools import cache, partial
from types import SimpleNamespace

import torch
from counting import heeding_conjugates
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "eye", "eye.m", "linspace", "logspace", "fft_fftfreq", "randperm"),
    *("arange", "arange.start", "arange.start_step", "tril_indices", "triu_indices"),
)
#: How many tensors have gone each way, by "uploads" and "downloads".
transfers = Counter()


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_device_properties(self, device):
        return SimpleNamespace(total_memory=2**30)

    def synchronize(self, device=None):
        """Every kernel has ended when its call returns."""

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


backend_registration._setup_privateuseone_for_python_backend("simulated", _Backend())
torch.__future__.set_swap_module_params_on_conversion(True)  # so that `to` keeps a parameter's identity, as on CUDA
DEVICE = torch.device("simulated", 0)


class OnDevice(torch.Tensor):
    """Its numbers are in the CPU's tensor `numbers`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.numbers = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.numbers})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on the device cannot be a NumPy array")
        return self.cpu().numpy(force=True)

    def __deepcopy__(self, memo):
        copied = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, *args, **kwargs or {})


def _is_on_cpu(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, OnDevice)


def _mapped(change, value):
    return type(value)([_mapped(change, part) for part in value]) if isinstance(value, list | tuple) else change(value)


@cache
def _is_composite(operator):
    return operator.has_kernel_for_dispatch_key("CompositeImplicitAutograd")


def _check(operator, args, kwargs, strays):
    """As on CUDA, a scalar or an index may come from the CPU. Any other of its tensors, the `strays`, is an error."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} was given a generator of the CPU for a tensor on the device")
    if not strays:
        return
    if operator.overloadpacket is aten.copy_:
        transfers["downloads" if _is_on_cpu(args[0]) else "uploads"] += 1
        return
    if operator.overloadpacket in _INDEXING and not _is_on_cpu(args[0]):
        transfers["uploads"] += sum(map(_is_on_cpu, args[1]))
        strays = list(filter(_is_on_cpu, args[2:]))
    if (operator._schema.is_mutable and _is_on_cpu(args[0])) or any(stray.ndim > 0 for stray in strays):
        raise RuntimeError(f"{operator} was given tensors on both the CPU and the device")


def _run(operator, *args, **kwargs):
    if _is_composite(operator):  # these arrive whole in inference mode
        with heeding_conjugates():
            return operator.decompose(*args, **kwargs)
    wrappers, strays = {}, []

    def unwrapped(value):
        if isinstance(value, OnDevice):
            wrappers[id(value.numbers)] = value
            return value.numbers
        if isinstance(value, torch.Tensor):
            strays.append(value)
        return value

    plain = _mapped(unwrapped, args)
    options = {name: "cpu" if name == "device" else unwrapped(value) for name, value in kwargs.items()}
    _check(operator, args, kwargs, strays)
    with heeding_conjugates():
        result = operator(*plain, **options)
    if kwargs.get("device") == torch.device("cpu"):
        transfers["downloads"] += operator is aten._to_copy.default
        return result
    if not operator._schema.is_mutable:
        return _mapped(lambda value: OnDevice(value) if isinstance(value, torch.Tensor) else value, result)
    if torch.Tag.inplace_view in operator.tags:
        return return_and_correct_aliasing(operator, args, kwargs, args[0])
    return _mapped(lambda value: wrappers.get(id(value), value), result)


def _copy_from(source, target, non_blocking=False):
    return _run(aten.copy_.default, target, source)


_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("_copy_from", _copy_from, "PrivateUse1")
for _name in _FACTORIES:
    _packet, _, _overload = _name.partition(".")
    _kernels.impl(_name, partial(_run, getattr(getattr(aten, _packet), _overload or "default")), "PrivateUse1")


class _Devices(list):
    """Sionna makes a generator for each device that it lists, and this one has none."""

    def __contains__(self, name):
        return name in ("cpu", str(DEVICE))


def introduce(monkeypatch):
    """Let Sionna accept the device, and have Lightning train on it where it would choose by itself."""
    import lightning.pytorch as lightning

    class Accelerator(lightning.accelerators.CPUAccelerator):
        def setup_device(self, device):
            """There is nothing to set up."""

    def start_trainer(trainer, start=lightning.Trainer.__init__, **options):
        if options["accelerator"] == options["strategy"] == "auto" and options["devices"] == 1:
            options["strategy"] = lightning.strategies.SingleDeviceStrategy(DEVICE, Accelerator())
        start(trainer, **options)

    start_trainer.__signature__ = inspect.signature(lightning.Trainer.__init__)
    monkeypatch.setattr(lightning.Trainer, "__init__", start_trainer)
    if sionna := sys.modules.get("sionna.phy"):
        settings = type(sionna.config)
        monkeypatch.setattr(settings, "available_devices", _Devices(["cpu"]))
        monkeypatch.setattr(settings, "torch_rng", lambda self, device=None: self._torch_rngs.get(device or "cpu"))
