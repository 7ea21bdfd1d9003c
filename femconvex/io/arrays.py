"""Scans saved as named arrays: which array is which, and the order of the axes."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.containers import Container
from femconvex.io.labels import Label, assign_roles, parse_label, unit_of
from femconvex.io.options import CHOICES, ReadOptions
from femconvex.io.problems import listing, require_known_format
from femconvex.io.quantities import Contents, Quantity, complex_field, field_roles, real_values, require_roles

logger = logging.getLogger(__name__)

MEASUREMENT_FORMAT = 1
_AXES = ["x", "y", "k", "frequency"]


def read_arrays(container: Container, options: ReadOptions) -> Contents:
    """The samples in a NumPy, HDF5 or MATLAB file."""
    arrays = {name: values for name, values in container.arrays.items() if values.size}
    version = arrays.pop("format", None)
    native = version is not None and version.size == 1 and version.dtype.kind in "iuf"
    if version is not None and native:
        require_known_format(version.item(), MEASUREMENT_FORMAT)
    units = [_as_text(arrays.pop(name)) for name in list(arrays) if name.split("/")[-1] == "length_unit"]
    unit = units[0] if len(set(units)) == 1 else ""
    quantities = _identify(arrays, container, options)
    used = [quantity.label.text for quantity in quantities.values()]
    findings = {"format": container.kind, "arrays": listing(used)}
    if unused := [name for name in [*arrays, *container.refused] if name not in used]:
        findings["not used"] = listing(unused)

    u, du_dn = (complex_field(quantities, name, options) for name in ("u", "du_dn"))
    assert u is not None
    parts = [quantities[role].label for role in field_roles(quantities, "u")]
    valid = _mask(quantities, u, parts[0].text)
    u = _with_gaps(u, valid, parts[0].text, options)
    if du_dn is not None:
        name = quantities[field_roles(quantities, "du_dn")[0]].label.text
        _require_same_shape(name, du_dn, parts[0].text, u)
        du_dn = _with_gaps(du_dn, valid, name, options)
    geometry = {role: quantities[role] for role in ("z", "source", "direction") if role in quantities}
    axes = {role: axis for role, axis in quantities.items() if role in _AXES}
    if np.squeeze(u).ndim == 1 and all(axis.values.size == u.size for axis in axes.values()):
        contents = _from_list(axes, u, du_dn, options)
    else:
        contents = _from_grid(axes, u, du_dn, parts[0].text, options)
    return replace(
        contents,
        quantities=contents.quantities | geometry,
        length_unit=unit,
        native=native,
        scattered=any(part.scattered for part in parts),
        findings=findings | contents.findings,
    )


def _as_text(values: NDArray) -> str:
    text = values.ravel()[0]
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    if not isinstance(text, str):
        raise InputError("length_unit must be text, such as 'mm'")
    return "".join(filter(str.isprintable, text[:40]))


def _identify(arrays: dict[str, NDArray], container: Container, options: ReadOptions) -> dict[str, Quantity]:
    numeric = {name: values for name, values in arrays.items() if values.dtype.kind in "biufc"}
    unusable = container.refused | dict.fromkeys(arrays.keys() - numeric.keys(), "does not hold numbers")
    names = list(numeric)
    labels = [_label(name, numeric[name], container.units.get(name, "")) for name in names]
    chosen = assign_roles(labels, options.names or {}, "array")
    quantities = {role: Quantity(label, numeric[names[place]]) for role, (place, label) in chosen.items()}
    for name, why in unusable.items():
        if name in ("x", "y", "z", "k", "source", "u", "du_dn") and name not in quantities:
            raise InputError(f"the array {name!r} {why}: save it in this file as plain numbers")
    if not field_roles(quantities, "u"):
        spare = [label for label in labels if not label.role and numeric[label.text].dtype.kind == "c"]
        if len(spare) == 1 and spare[0].text.lower() not in ("u0", "u_inc", "incident", "reference"):
            logger.warning("%r is the only complex array, so it is read as the field u.", spare[0].text)
            quantities["u"] = Quantity(spare[0], numeric[spare[0].text])
    roles = [*require_roles(quantities, names, "array"), "z", "source", "direction", "valid"]
    return {role: quantities[role] for role in roles if role in quantities}


def _label(path: str, values: NDArray, attached_unit: str) -> Label:
    """A path means what its last part does, or its last two as in "u/real"."""
    parts = path.split("/")
    label = parse_label(" ".join(parts[-2:]))
    label = label if label.role else parse_label(parts[-1])
    if label.role == "u" and label.vague and not np.iscomplexobj(values):
        return Label(path)
    if attached_unit.strip() not in ("", "1") and label.role not in ("u", "du_dn", "re", "im"):
        known = unit_of(attached_unit)
        label = replace(label, unit=known if label.role.endswith("magnitude") else known or attached_unit)
    return replace(label, text=path)


def _require_same_shape(name: str, values: NDArray, field_name: str, u: NDArray) -> None:
    if values.shape != u.shape:
        raise InputError(
            f"{name!r} has shape {values.shape} and {field_name!r} has {u.shape}: they must agree"
        )


def _mask(quantities: dict[str, Quantity], u: NDArray, field_name: str) -> NDArray | None:
    if "valid" not in quantities:
        return None
    _require_same_shape(quantities["valid"].label.text, quantities["valid"].values, field_name, u)
    return quantities["valid"].values != 0


def _with_gaps(values: NDArray, valid: NDArray | None, name: str, options: ReadOptions) -> NDArray:
    broken = ~np.isfinite(values) if valid is None else ~np.isfinite(values) & valid
    if broken.any() and not options.skip_missing:
        first = tuple(int(i) for i in np.unravel_index(broken.argmax(), broken.shape))
        raise InputError(
            f"{name!r} is NaN or infinite at {np.count_nonzero(broken)} of its samples, "
            f"first at index {first}: correct them, or leave them out with --skip-missing"
        )
    return values if valid is None else np.where(valid, values, np.nan)


def _require_finite(axis: Quantity) -> NDArray:
    values = real_values(axis)
    if not np.isfinite(values).all():
        raise InputError(f"{axis.label.text!r} holds a NaN or an infinity: correct it")
    return values


def _from_list(
    axes: dict[str, Quantity], u: NDArray, du_dn: NDArray | None, options: ReadOptions
) -> Contents:
    from femconvex.io.gridding import grid_rows  # Loads pandas, which other arrays do without.

    columns = {role: Quantity(axis.label, _require_finite(axis).ravel()) for role, axis in axes.items()}
    for name, values in (("u", u), ("du_dn", du_dn)):
        if values is not None:
            columns[name] = Quantity(Label(name), values.ravel())
    return grid_rows(columns, options)


def _from_grid(
    axes: dict[str, Quantity], u: NDArray, du_dn: NDArray | None, name: str, options: ReadOptions
) -> Contents:
    shape = u.shape if u.ndim == 3 else (*np.squeeze(u).shape, 1, 1, 1)[: max(3, np.squeeze(u).ndim)]
    vectors, along = {}, {}
    for role, axis in axes.items():
        vectors[role], along[role.replace("frequency", "k")] = _vector(axis, shape)
    band = "k" if "k" in vectors else "frequency"
    sizes = {"x": len(vectors["x"]), "y": len(vectors["y"]), "k": len(vectors[band])}
    limits.require_scan_size(*sizes.values())
    orders = [order for order in CHOICES["axes"] if tuple(sizes[axis] for axis in order) == shape]
    if not orders or (options.axes and options.axes not in orders):
        names = listing(axes[role].label.text for role in ("x", "y", band))
        expected = tuple(sizes[axis] for axis in options.axes or "xyk")
        raise InputError(
            f"{name!r} has shape {u.shape}, but the lengths of {names} call for {expected}: "
            f"save matching arrays" + (", or correct --axes" if orders else "")
        )
    own_names = [path.split("/")[-1] for path in (axes["x"].label.text, axes["y"].label.text, name)] == [
        "x",
        "y",
        "u",
    ]
    order = options.axes or _only_order(orders, along, sizes, name, own_names)
    turn = [order.index(axis) for axis in "xyk"]
    u = u.reshape(shape).transpose(turn)
    du_dn = None if du_dn is None else du_dn.reshape(shape).transpose(turn)
    quantities = {role: Quantity(axes[role].label, vector) for role, vector in vectors.items()}
    return Contents(quantities=quantities, u=u, du_dn=du_dn, findings={"axis order": ", ".join(order)})


def _vector(axis: Quantity, shape: tuple[int, ...]) -> tuple[NDArray, tuple[int, int] | None]:
    """The values of an axis. For a mesh grid also the axis it varies along, and its number of axes."""
    values = _require_finite(axis)
    if np.squeeze(values).ndim <= 1:
        return values.ravel(), None
    varying = [which for which in range(values.ndim) if np.ptp(values, axis=which).any()]
    if len(varying) != 1 or values.ndim > 3:
        raise InputError(
            f"{axis.label.text!r} has shape {values.shape} and is no mesh grid: save it as a vector, "
            f"one value for each index of that axis of the field, whose shape is {shape}"
        )
    vector = np.moveaxis(values, varying[0], 0).reshape(values.shape[varying[0]], -1)[:, 0]
    return vector, (varying[0], values.ndim)


def _only_order(
    orders: list[str],
    along: dict[str, tuple[int, int] | None],
    sizes: dict[str, int],
    name: str,
    own_names: bool,
) -> str:
    for axis, mesh in along.items():
        if mesh:
            fitting = [o for o in orders if (o if mesh[1] == 3 else o.replace("k", "")).find(axis) == mesh[0]]
            orders = fitting or orders
    if len({"".join(axis for axis in order if sizes[axis] > 1) for order in orders}) == 1:
        return orders[0]
    if orders[0] == "xyk":
        if not own_names:
            logger.warning(
                "The axes of %r are read in the usual order, x, y, k. Its shape also fits --axes %s.",
                *(name, " or ".join(orders[1:])),
            )
        return "xyk"
    raise InputError(
        f"the shape of {name!r} fits several orders of its axes: choose with --axes {' or '.join(orders)}"
    )
