"""Stores pytrees, and reads what every release has stored.

Version 1 is what `eqx.tree_serialise_leaves` wrote with the first release: one `.npy`
array after another, with no names. Version 2 is an `.npz` archive of `version`, of each
leaf under its path, as in `tree.posterior.ts`, and of `dtypes`, which pairs each path
with the name of its dtype. Version 3 has a member of an enumeration, such as a result,
by its name. The others have its index, which moves when lineax or optimistix adds one.

A change to the name, shape or meaning of a stored array needs a new version, and a
conversion from the last one. A new part that may be None is listed in `_OPTIONAL`.
"""

import collections
import dataclasses
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._adams.divergence import AdamsGuard
from ._adapter.caller import map_parts, with_parts
from ._adapter.held import Span
from ._adapter.rest import RestWatch
from ._adapter.solver import is_itself
from ._filter.interpolation import Segment, StepRecord
from ._filter.state import FilterState
from ._frozen import Frozen
from ._posterior.base import StateWithError
from ._posterior.cloud import Cloud
from ._posterior.crossing import Crossing
from ._posterior.ensemble import SpreadMatch
from ._posterior.gaussian import ErrorMatch
from ._posterior.history import History
from ._posterior.joint import ConditionedPosterior
from ._randomised.base import AbstractNoisySolver
from ._resets.solver import ResetState
from ._smoother.iterated.advance import WindowState
from ._uncertainty.dense import DenseReference

T = TypeVar("T")
PathOrFile = str | os.PathLike[str] | IO[bytes]
_Arrays = collections.deque[np.ndarray]

_VERSION = 3
# Diffrax's results, in the order that they had for versions 1 and 2. Those of lineax
# and of optimistix are the first of these.
_OLD_RESULTS = np.array(
    "successful max_steps_reached singular breakdown stagnation conlim nonfinite_input "
    "nonlinear_max_steps_reached nonlinear_divergence nonfinite dt_min_reached "
    "event_occurred max_steps_rejected internal_error".split()
)
# Their layouts are not those of the first release.
_CHANGED = (FilterState, WindowState, StateWithError, Segment, StepRecord, AdamsGuard)


class _Thawed(eqx.Module):
    """A `Frozen`, with its Python numbers for leaves too."""

    value: PyTree


# No file of version 1 or 2 has these, also inside another optional part.
_NEW = RestWatch | Span | _Thawed | History | Cloud | Crossing
# What a file may lack: a part that earlier releases did not have by default, or a
# solver's `scale`.
_OPTIONAL = (
    ErrorMatch
    | SpreadMatch
    | DenseReference
    | StateWithError
    | AbstractNoisySolver
    | _NEW
)
# The ends of the names of arrays with an axis over standard normals, and that axis. The
# same call gave another number of those in version 2, so the file's counts.
_SOURCES = {
    "._columns": -1,
    "._inputs.factor": -1,
    "._deviation.shared": -1,
    "._deviation.factor": -1,
    "._deviation.chain.noise": -1,
    "solver_state.others": -2,
}
_CURE = "Build `like` with the same solver, options and shapes as what was stored."


class _Leaf(NamedTuple):
    data: np.ndarray
    # `.npy` has no name for bfloat16, or for a PRNG key.
    dtype: str


def save(path: PathOrFile, tree: PyTree) -> None:
    """Store a pytree in a file that `load` opens in this and every later release.

    **Arguments:**

    - `path`: a path, or a file open for binary writing. A path with no suffix gets
        `.eqx`. A file at that path is replaced in one step, once the new one is whole.
    - `tree`: any pytree, such as a solver, a posterior or a solution. Its JAX and NumPy
        arrays, PRNG keys and Python numbers are stored. Other leaves and static fields
        are not.
    """
    tree = _thawed(tree)
    leaves = {name: _encode(name, x) for name, x in _named(tree).items()}
    arrays: dict[str, Any] = {name: x.data for name, x in leaves.items()}
    for name, enumeration in _enumerations(tree).items():
        arrays[name] = np.array(_members(enumeration))[arrays[name]]
    dtypes = np.array([(name, x.dtype) for name, x in leaves.items()], str)
    is_path = isinstance(path, str | os.PathLike)
    with _replacing(_with_suffix(path)) if is_path else nullcontext(path) as file:
        np.savez(file, version=_VERSION, dtypes=dtypes, **arrays)


def load(path: PathOrFile, like: T) -> T:
    """Open a pytree that `save` or `eqx.tree_serialise_leaves` stored.

    **Arguments:**

    - `path`: a path, or a file open for binary reading, which is read to its end. A
        path with no suffix gets `.eqx`.
    - `like`: a pytree with the structure, shapes and dtypes of the stored one, real or
        from `eqx.filter_eval_shape`. It supplies whatever is not stored. A mismatch
        raises a `ValueError`. A randomised solver gets the stored `scale`, and a
        posterior the stored std, whatever `like` has by default.
    """
    is_path = isinstance(path, str | os.PathLike)
    with _with_suffix(path).open("rb") if is_path else nullcontext(path) as file:
        try:
            leaves_for, version = _read(file)
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"Cannot read {path}: {error}") from error
    whole = _with_every_part(_thawed(like))
    errors: dict[int, ValueError] = {}
    # Equinox also writes today's trees as version 1, with only a `Frozen`'s arrays.
    old, arrays = with_parts(whole, _NEW, None), _with_every_part(like)
    for parts in {1: (old, arrays), 2: (old,), 3: (whole,)}[version]:
        while parts is not None or not errors:
            attempt = _restore(leaves_for(parts), parts)
            if attempt.error is None:
                return _with_stored_directions(_frozen(attempt.tree), like)
            errors[attempt.num_fitted] = attempt.error
            # The file may lack a part that `like` has by default.
            parts = _without_last_part(parts, attempt.num_fitted)
    raise errors[max(errors)]


def _thawed(tree: PyTree) -> PyTree:
    return map_parts(tree, Frozen, lambda x: _Thawed(x.value))


def _frozen(tree: PyTree) -> PyTree:
    return map_parts(tree, _Thawed, lambda x: Frozen.of(x.value))


class _Attempt(NamedTuple):
    tree: Any
    # The first mismatch, and how many leaves fitted before it.
    error: ValueError | None
    num_fitted: int


def _restore(stored: dict[str, _Leaf], like: PyTree) -> _Attempt:
    enumerations, restored = _enumerations(like), {}
    for name, x in _named(like).items():
        try:
            if name not in stored:
                raise ValueError(f"`{name}` is in `like`, but not in the file. {_CURE}")
            leaf = stored[name]
            x = _with_sources_of(name, leaf.data, x)
            if name in enumerations:
                leaf = _renumbered(name, leaf, enumerations[name])
            restored[name] = _decode(name, leaf, x)
        except ValueError as error:
            return _Attempt(None, error, len(restored))
    for name in (x for x in stored if x not in restored):
        error = ValueError(f"`{name}` is in the file, but not in `like`. {_CURE}")
        return _Attempt(None, error, len(restored))
    tree = jax.tree.map_with_path(lambda keys, x: restored.get(_name(keys), x), like)
    return _Attempt(tree, None, len(restored))


def _with_sources_of(name: str, stored: np.ndarray, like: Any) -> Any:
    for end, axis in _SOURCES.items():
        if name.endswith(end) and stored.ndim == len(like.shape):
            shape = list(like.shape)
            shape[axis] = stored.shape[axis]
            return jax.ShapeDtypeStruct(tuple(shape), like.dtype)
    return like


def _with_stored_directions(tree: T, like: T) -> T:
    """In version 2 each `condition` turned a chain round, where a `History` now takes
    all data at once. The link at which such a chain starts is the identity."""
    iterated = [keys for keys, x in _nodes(like, ConditionedPosterior) if x._history]

    def directed(keys: tuple, posterior: Any) -> Any:
        if keys not in iterated or posterior._history:
            return posterior
        chain = posterior._deviation.chain
        ends = np.moveaxis(np.asarray(chain.gain), -4, 0)[[0, -1]]
        first, last = (np.all(x == np.eye(x.shape[-1])) for x in ends)
        reverse = chain.reverse if first == last else bool(last)
        chain = dataclasses.replace(chain, reverse=reverse)
        deviation = dataclasses.replace(posterior._deviation, chain=chain)
        return dataclasses.replace(posterior, _deviation=deviation)

    return jax.tree.map_with_path(
        directed, tree, is_leaf=lambda x: isinstance(x, ConditionedPosterior)
    )


def _with_every_part(like: PyTree) -> PyTree:
    """With a `scale` in each randomised solver, since the file may have one."""

    def with_scale(x: Any) -> Any:
        if not is_itself(x, AbstractNoisySolver) or x.scale is not None:
            return x
        scale = jnp.zeros(x.key.shape[:-1])
        return eqx.tree_at(lambda x: x.scale, x, scale, is_leaf=lambda x: x is None)

    return jax.tree.map(with_scale, like, is_leaf=_is_optional)


def _without_last_part(like: PyTree, count: int) -> PyTree | None:
    """Without the last optional part that has at most `count` leaves before it."""
    nodes, treedef = jax.tree.flatten(like, is_leaf=_is_optional)
    starts = np.cumsum([0, *(len(_named(x)) for x in nodes)])
    for i, node in reversed(list(enumerate(nodes))):
        is_noisy = is_itself(node, AbstractNoisySolver)
        if starts[i] > count or not _is_optional(node):
            continue
        if is_noisy and node.scale is None:
            continue
        if is_noisy:
            nodes[i] = eqx.tree_at(lambda x: x.scale, node, None)
        else:
            nodes[i] = node.solver_state if isinstance(node, StateWithError) else None
        return treedef.unflatten(nodes)
    return None


def _is_optional(node: object) -> bool:
    return issubclass(type(node), _OPTIONAL)


def _with_suffix(path: str | os.PathLike[str]) -> Path:
    """Equinox's rule, so that the path that stored a file also finds it."""
    path = Path(path)
    return path if path.suffix else path.with_suffix(".eqx")


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` if it is written without an error."""
    path = path.resolve()  # A symbolic link stays one.
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _enumerations(tree: PyTree) -> dict[str, Any]:
    """The class of each member of an `eqx.Enumeration`, by the name of its index."""
    members = _nodes(tree, type(diffrax.RESULTS.successful))
    return {name: x._enumeration for keys, x in members for name in _named(x, keys)}


def _nodes(tree: PyTree, kind: type) -> list[tuple[tuple, Any]]:
    """The outermost ones of that class, with their paths."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, kind))
    return [(keys, x) for keys, x in nodes if isinstance(x, kind)]


def _members(enumeration: Any) -> list[str]:
    """Their names, in the order of their indices."""
    return list(enumeration._name_to_item)


def _renumbered(name: str, leaf: _Leaf, enumeration: Any) -> _Leaf:
    """With the indices that the stored members have now."""
    stored, members = leaf.data, _members(enumeration)
    if stored.dtype.kind == "i" and issubclass(diffrax.RESULTS, enumeration):
        # Any other integer is a mismatch with `like`, and stands for no member.
        known = np.isin(stored, np.arange(len(_OLD_RESULTS)))
        stored = np.where(known, _OLD_RESULTS.take(stored, mode="clip"), "?")
    if stored.dtype.kind != "U":
        return leaf
    for member in set(stored.flat) - set(members):
        raise ValueError(
            f"`{name}` is `{member}` in the file, and `{enumeration.__name__}` in "
            f"`like` has no such member. {_CURE}"
        )
    indices = [members.index(x) for x in stored.flat]
    return leaf._replace(data=np.array(indices, leaf.dtype).reshape(stored.shape))


def _is_stored(x: object) -> bool:
    return eqx.is_array_like(x) or isinstance(x, jax.ShapeDtypeStruct)


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _name(keys: tuple) -> str:
    return "tree" + jax.tree_util.keystr(keys)


def _named(tree: PyTree, prefix: tuple = ()) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {_name(prefix + keys): x for keys, x in leaves if _is_stored(x)}


def _encode(name: str, x: Any) -> _Leaf:
    if isinstance(x, jax.Array) and _is_key(x):
        return _Leaf(np.asarray(jax.random.key_data(x)), str(x.dtype))
    data = np.asarray(x)
    if data.dtype.hasobject:
        raise TypeError(f"`{name}` must be a number or an array of them, got {x!r}.")
    is_extension = data.dtype.isbuiltin == 2
    raw = data.view(f"V{data.itemsize}") if is_extension else data
    return _Leaf(raw, str(data.dtype))


def _decode(name: str, leaf: _Leaf, like: Any) -> Any:
    data = leaf.data
    is_number = not (eqx.is_array(like) or isinstance(like, jax.ShapeDtypeStruct))
    spec = np.asarray(like) if is_number else like
    # A Python number has no width, and may have been an array under `jax.jit`.
    widens = is_number and np.can_cast(data.dtype, spec.dtype)
    if leaf.dtype != str(spec.dtype) and not widens:
        raise ValueError(
            f"`{name}` has dtype {leaf.dtype} in the file, but {spec.dtype} in `like`. "
            f"{_CURE} Set `jax_enable_x64` as it was then. Without it, a 64-bit NumPy "
            "leaf must be a real one in `like`."
        )
    shape = data.shape[:-1] if _is_key(spec) else data.shape
    if shape != spec.shape:
        raise ValueError(
            f"`{name}` has shape {shape} in the file, but {spec.shape} in `like`. "
            + _CURE
        )
    if is_number:
        cls: Any = type(like)
        return cls(data.item())
    if _is_key(like):
        impl = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(jnp.asarray(data), impl=impl)
    data = data.view(like.dtype)
    if isinstance(like, np.ndarray | np.generic):
        return data if isinstance(like, np.ndarray) else data[()]
    # Under strict promotion, Diffrax's dense output needs its `direction` to stay weak.
    if like.weak_type and shape == ():
        return jnp.asarray(data.item())
    return jnp.asarray(data, like.dtype)


def _read(file: IO[bytes]) -> tuple[Callable[[PyTree], dict[str, _Leaf]], int]:
    """From a `like` to the leaves in today's layout, by name; and the version."""
    start, magic = file.tell(), file.read(2)
    end = file.seek(0, os.SEEK_END)
    file.seek(start)
    if magic != b"PK":
        arrays: _Arrays = collections.deque()
        while file.tell() < end:
            arrays.append(np.lib.format.read_array(file))
        return lambda like: _from_version_1(arrays.copy(), like), 1
    with np.load(file) as archive:
        # An archive is found from the file's end, which could be another one's.
        if min((x.header_offset for x in archive.zip.filelist), default=0) != start:
            raise ValueError("it holds several trees. Give each `save` its own file.")
        version = int(archive["version"])
        if version > _VERSION:
            raise ValueError(
                f"it has format version {version}, and this release reads up to "
                f"{_VERSION}. Upgrade `probsolvers`."
            )
        stored = {x: _Leaf(archive[x], kind) for x, kind in archive["dtypes"].tolist()}
    if version == _VERSION:
        return lambda like: stored, version
    return lambda like: stored | _added_in_version_3(like), version


def _added_in_version_3(like: PyTree) -> dict[str, _Leaf]:
    """The first step of a solve sets `ResetState.is_sorted`."""
    return {
        _name(keys) + ".is_sorted": _Leaf(np.zeros(x.is_sorted.shape, bool), "bool")
        for keys, x in _nodes(like, ResetState)
    }


def _from_version_1(arrays: _Arrays, like: PyTree) -> dict[str, _Leaf]:
    count = len(arrays)
    named = _name_arrays(arrays, like, ())
    for i, array in enumerate(arrays, count - len(arrays) + 1):
        named[f"array {i} of {count}"] = array
    # Equinox writes bfloat16 as two raw bytes.
    return {
        name: _Leaf(x, "bfloat16" if x.dtype == "V2" else str(x.dtype))
        for name, x in named.items()
    }


def _name_arrays(arrays: _Arrays, like: PyTree, prefix: tuple) -> dict[str, np.ndarray]:
    """Takes them in the order of `like`, and converts those of the first release."""

    def has_changed(node: object) -> bool:
        return node is not like and isinstance(node, _CHANGED)

    named, name = {}, _name(prefix)
    if isinstance(like, WindowState):
        _insert_num_changes(arrays, like)
    elif isinstance(like, AdamsGuard):
        _convert_adams_guard(arrays)
    for keys, node in jax.tree.leaves_with_path(like, is_leaf=has_changed):
        if has_changed(node):
            named |= _name_arrays(arrays, node, prefix + keys)
        elif _lacks_shift(like, keys, named.get(f"{name}.direction"), arrays):
            named[_name(prefix + keys)] = np.zeros(node.shape, node.dtype)
        elif _is_stored(node) and arrays:
            named[_name(prefix + keys)] = arrays.popleft()

    if isinstance(like, FilterState) and _is_counter(named.get(f"{name}.direction")):
        fraction = named[f"{name}.direction"] % 1
        direction = np.select([fraction == 0.25, fraction == 0.5], [1, -1], 0)
        named[f"{name}.direction"] = direction.astype(np.int8)
    elif isinstance(like, StateWithError):
        error = named.get(f"{name}.error")
        direction = named.get(f"{name}.solver_state.direction")
        if error is not None and direction is not None:
            named[f"{name}.error"] = _carried_error(error, direction)
    elif isinstance(like, StepRecord) and _has_step_error(like, arrays):
        for _ in range(3):
            arrays.popleft()
    return named


def _is_counter(direction: np.ndarray | None) -> bool:
    """The first release had a count there, plus 1/4 forwards or 1/2 backwards."""
    return direction is not None and direction.dtype.kind == "f"


def _lacks_shift(
    like: PyTree, keys: tuple, direction: np.ndarray | None, arrays: _Arrays
) -> bool:
    """The first release skipped no transient."""
    if not isinstance(like, FilterState | Segment) or keys[0].name != "shift":
        return False
    if isinstance(like, FilterState):
        return _is_counter(direction)
    return not arrays or arrays[0].shape != jnp.shape(like.shift)  # pyright: ignore[reportArgumentType]


def _insert_num_changes(arrays: _Arrays, like: WindowState) -> None:
    """It was the whole part of that count."""
    names = [x for x in _named(like) if x != "tree.filter.shift"]
    index = names.index("tree.filter.direction")
    if len(arrays) >= len(names) - 1 and _is_counter(arrays[index]):
        arrays.insert(names.index("tree.num_changes"), arrays[index].astype(np.int32))


def _convert_adams_guard(arrays: _Arrays) -> None:
    """From five vectors of one shape, to the rows and the forecast."""
    if len(arrays) < 5 or arrays[0].ndim == 0:
        return
    if any(arrays[i].shape != arrays[0].shape for i in range(5)):
        return
    forecast, _, _, _, size = (arrays.popleft() for _ in range(5))
    # The count starts anew, since the first release also counted invisible residuals.
    zeros = np.zeros_like(size)
    rows = np.stack([size, forecast, zeros, zeros], axis=-2)
    arrays.extendleft([forecast, rows])


def _carried_error(rows: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """From `order + 1` derivatives in forward time, to the user's flattened state."""
    if rows.ndim < 2 or rows.shape[:-2] != direction.shape:
        return rows
    rows = rows[..., :-1, :].copy()
    rows[direction == -1, 1:] *= -1
    return rows.reshape(*direction.shape, -1)


def _has_step_error(record: StepRecord, arrays: _Arrays) -> bool:
    """Whether the three arrays follow with which `probsolve` ended a record.

    They have `order`, `n` and `order` rows, with `order < n`. After a record from
    `diffeqsolve` comes a `Segment`, whose first two have `n` rows each.
    """
    if not record.calibration.matches_error or len(arrays) < 3:
        return False
    start, rises, std = (arrays[i].shape for i in range(3))
    model = record.model
    expected = (*record.num_updates.shape, model.num_derivatives + 1, model.blocks.size)
    return rises == expected and start == std != rises
