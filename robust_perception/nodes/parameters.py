"""A node's settings as described, range-checked, live ROS parameters."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from robust_perception.errors import InputError
from robust_perception.settings import Declaration, SettingsType, unknown_name


class Parameters(Generic[SettingsType]):
    """`apply` gets the new settings and the names that were set. It refuses them by raising InputError."""

    def __init__(
        self, node: Node, kind: type[SettingsType], apply: Callable[[SettingsType, set[str]], None]
    ) -> None:
        self._declarations, self._apply = kind.declarations(), apply
        self.invalid: dict[str, str] = {}
        """Values given at start that were refused, and have not been corrected since."""

        given = {name: each.value for name, each in node._parameter_overrides.items()}
        values = {}
        for name, declaration in self._declarations.items():
            try:
                values[name] = declaration.checked(name, given.get(name))
            except InputError as error:
                values[name], self.invalid[name] = declaration.default, str(error)
            descriptor = _descriptor(declaration)
            node.declare_parameter(name, _as_ros(values[name]), descriptor, ignore_override=True)
        self.settings = kind(**values)
        for name in given:
            if not node.has_parameter(name) and not name.startswith('qos_overrides'):
                node.get_logger().warning(unknown_name('parameter', name, self._declarations))

        # Not on Humble, which keeps a value's given type.
        if hasattr(node, 'add_pre_set_parameters_callback'):
            node.add_pre_set_parameters_callback(lambda parameters: list(map(self._typed, parameters)))
        node.add_on_set_parameters_callback(self._on_set)

    def _typed(self, parameter: Parameter) -> Parameter:
        """`1` or `'1e-06'` as the double that it stands for. `_on_set` refuses what is invalid."""
        if parameter.name not in self._declarations:
            return parameter
        try:
            return Parameter(parameter.name, value=_as_ros(self._checked(parameter)))
        except InputError:
            return parameter

    def _checked(self, parameter: Parameter) -> Any:
        if parameter.value is None:
            raise InputError(f'{parameter.name} cannot be deleted')
        return self._declarations[parameter.name].checked(parameter.name, parameter.value)

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            values = {
                each.name: self._checked(each) for each in parameters if each.name in self._declarations
            }
            if values:
                settings = replace(self.settings, **values)
                self._apply(settings, set(values))
                self.settings = settings
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        for name in values:
            self.invalid.pop(name, None)
        return SetParametersResult(successful=True)


def _as_ros(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _descriptor(declaration: Declaration) -> ParameterDescriptor:
    kind, low, high = type(declaration.default), declaration.low, declaration.high
    descriptor = ParameterDescriptor(
        description=declaration.help + (f' [{declaration.unit}]' if declaration.unit else ''),
        additional_constraints=declaration.allowed,
        read_only=declaration.read_only,
        dynamic_typing=kind not in (bool, str),  # So that 1 is accepted for 1.0.
    )
    if kind is float:
        # Humble's first releases refuse an infinity in a message.
        highest = min(float(high), sys.float_info.max)
        descriptor.floating_point_range = [FloatingPointRange(from_value=float(low), to_value=highest)]
    elif kind is int:
        descriptor.integer_range = [IntegerRange(from_value=int(low), to_value=int(high))]
    return descriptor
