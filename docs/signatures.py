"""Gives the API reference the signatures that Python sees.

mkdocstrings reads the source, where an Equinox module usually has no `__init__`.
"""

import inspect

import griffe

import probsolvers
from probsolvers import problems

_PUBLIC = {
    f"{member.__module__}.{name}": member
    for module in (probsolvers, problems)
    for name, member in vars(module).items()
    if name in module.__all__
}


class Signatures(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_) -> None:
        runtime = _PUBLIC.get(cls.path)
        if runtime is None or inspect.isabstract(runtime) or "__init__" in cls.members:
            return
        parameters = griffe.Parameters(griffe.Parameter("self"))
        for name, parameter in inspect.signature(runtime).parameters.items():
            is_required = parameter.default is parameter.empty
            parameters.add(
                griffe.Parameter(
                    name,
                    annotation=cls.all_members[name].annotation,
                    kind=griffe.ParameterKind[parameter.kind.name.lower()],
                    default=None if is_required else repr(parameter.default),
                )
            )
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))

    def on_function(self, *, func: griffe.Function, **_) -> None:
        """Show the value of a default that is a constant of the module."""
        for parameter in func.parameters:
            constant = func.module.members.get(str(parameter.default))
            if isinstance(constant, griffe.Attribute):
                parameter.default = constant.value
