"""Which group of a file holds the record, and what it takes from the others."""

import posixpath
from collections.abc import Mapping

import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import choices, listed

ROOT = "/"
# Attributes that may name a variable of another group, by its path.
LINKS = ("coordinates", "bounds", "grid_mapping")
Groups = Mapping[str, xr.Dataset]


def holds_record(group: xr.Dataset, variable: str | None) -> bool:
    """Whether an undecoded group has the variable, or else any along a time that it has too."""
    if variable is not None:
        return variable in group.data_vars
    times = {n: v for n, v in group.variables.items() if _is_time(v)}
    dims = {dim for time in times.values() for dim in time.dims}
    return any(dims & set(group[name].dims) for name in _values(group) if name not in times)


def choose_group(groups: Groups, group: str | None, variable: str | None) -> tuple[str, str | None]:
    """The group's path, and the variable's name in it. That may be given as group/name."""
    if variable is not None and "/" in variable:
        inner, variable = posixpath.split(variable)
        group = posixpath.join(group or ROOT, inner)
    if group is not None:
        group = posixpath.join(ROOT, group.strip("/"))
        if group not in groups:
            raise ValueError(f"There is no group {group!r}. {choices(group, groups)}")
        return group, variable
    if len(groups) == 1:
        return ROOT, variable
    if variable is not None:
        found = [name for name, own in groups.items() if variable in own.data_vars]
        if not found:
            paths = [posixpath.join(g, n).lstrip("/") for g in groups for n in _values(groups[g])]
            raise ValueError(f"There is no variable {variable!r}. {choices(variable, paths)}")
    else:
        filled = [name for name, own in groups.items() if _values(own)]
        found = [g for g in filled if holds_record(with_inherited(groups, g), None)]
        found = found or ([ROOT] if ROOT in filled else filled)
    if len(found) > 1:
        what = "a record" if variable is None else repr(variable)
        raise ValueError(f"Several groups hold {what}: {listed(found)}. Choose one with group=.")
    return (found or [ROOT])[0], variable


def with_inherited(groups: Groups, path: str) -> xr.Dataset:
    """The group, with what it links to, and the coordinates and attributes of those above it."""
    if len(groups) == 1:
        return groups[path]
    own = groups[path]
    variables = {str(name): v.copy(deep=False) for name, v in own.variables.items()}
    attrs, homes = dict(own.attrs), dict.fromkeys(variables, path)
    timed = {n for g in groups.values() for n, v in g.variables.items() if _is_time(v)}
    for home in _upwards(path)[1:]:
        above = groups.get(home, xr.Dataset())
        attrs = above.attrs | attrs
        along = {dim for name in timed if name in above.variables for dim in above[name].dims}
        for name, variable in above.variables.items():
            describes = name in timed or name in above.coords or not along & set(variable.dims)
            fits = all(own.sizes.get(dim) == size for dim, size in variable.sizes.items())
            if describes and fits and name not in variables:
                variables[str(name)], homes[str(name)] = variable.copy(deep=False), home
    waiting = list(variables)
    while waiting:
        name = waiting.pop()
        for key in (key for key in LINKS if key in variables[name].attrs):
            links = str(variables[name].attrs[key]).split()
            variables[name].attrs[key] = " ".join(map(posixpath.basename, links))
            for home, linked in filter(None, (_find(groups, homes[name], link) for link in links)):
                if linked not in variables:
                    variables[linked] = groups[home].variables[linked].copy(deep=False)
                    homes[linked] = home
                    waiting.append(linked)
    return xr.Dataset(variables, attrs=attrs)


def _is_time(variable: xr.Variable) -> bool:
    return " since " in str(variable.attrs.get("units"))


def _values(group: xr.Dataset) -> list[str]:
    others = bounds_and_mappings(group)
    return [str(name) for name, v in group.data_vars.items() if v.ndim and name not in others]


def _upwards(path: str) -> list[str]:
    return [path] if path == ROOT else [path, *_upwards(posixpath.dirname(path))]


def _find(groups: Groups, start: str, link: str) -> tuple[str, str] | None:
    """A path is followed; a bare name is looked for here, and then in each group above."""
    home, name = posixpath.split(posixpath.normpath(posixpath.join(start, link)))
    homes = [home] if "/" in link else _upwards(start)
    return next(((g, name) for g in homes if g in groups and name in groups[g].variables), None)
