"""The methods of a comparison, as the user names them: `itq`, `semantic:smoothing=0`, `mypackage.MyHash`."""

from dataclasses import dataclass, replace
from typing import TypeAlias

from hch_core.baselines import BASELINES
from hch_core.errors import InputError
from hch_core.settings import PARAMETERS, PRESETS, Settings
from hch_pipeline.experiments.plugins import Plugin

METHODS = (*PRESETS, *sorted(BASELINES, key=lambda name: BASELINES[name].supervised))
_BASELINE_METRIC = "cosine"
_OURS = ("metric", "use_labels")  # a plugged-in class is given any other setting
_OF_THE_GRID = {"bits": "--bits", "seed": "--seeds", "preset": "the method's name"}


@dataclass(frozen=True)
class BaselineSettings:
    name: str
    bits: int
    seed: int
    metric: str


@dataclass(frozen=True)
class PluginSettings(BaselineSettings):
    plugin: Plugin


Trial: TypeAlias = Settings | BaselineSettings  # one training


def setting_name(typed: str) -> str:
    """A setting may be spelt as its option is."""
    name = typed.strip().removeprefix("--").replace("-", "_")
    return {"lambda": "lam", "c": "hyper_classes"}.get(name, name)


@dataclass(frozen=True)
class Method:
    name: str  # as typed
    base: str  # a preset, a baseline, or a user's class
    settings: dict[str, str]
    plugin: Plugin | None = None

    @classmethod
    def of(cls, name: str) -> "Method":
        base, *changes = name.split(":")
        base, is_plugin = Settings.preset if base == "hch" else base, "." in base
        if base not in METHODS and not is_plugin:
            raise InputError(
                f"--methods: there is no method {base!r}. Choose from: {', '.join(METHODS)}; "
                "or name a class of your own, as package.Class."
            )
        settings = {}
        for change in changes:
            typed, _, value = change.partition("=")
            setting = typed.strip() if is_plugin else setting_name(typed)
            if not value:
                raise InputError(f"--methods {name}: {change!r} gives no value. Write it as setting=value.")
            if setting in _OF_THE_GRID:
                raise InputError(f"--methods {name}: cannot set {setting}. Use {_OF_THE_GRID[setting]}.")
            if base in BASELINES and setting != "metric":
                raise InputError(f"--methods {name}: a baseline's one setting is metric. Leave out {change}.")
            settings[setting] = value
        method = cls(name, base, settings)
        try:
            own = {setting: value for setting, value in settings.items() if setting not in _OURS}
            use_labels = method.supervised
            return replace(method, plugin=Plugin.of(base, own, use_labels)) if is_plugin else method
        except InputError as error:
            raise InputError(f"--methods: {error}") from None

    @property
    def supervised(self) -> bool:
        if self.base in BASELINES:
            return BASELINES[self.base].supervised
        return PARAMETERS["use_labels"].checked("use_labels", self.settings.get("use_labels", False))

    @property
    def title(self) -> str:
        """How tables and legends name it."""
        title = BASELINES[self.base].title if self.base in BASELINES else self.base
        title = f"HCH {title}" if self.base in PRESETS else title
        changes = [f"{name}={value}" for name, value in self.settings.items() if name != "use_labels"]
        return ", ".join([title, *changes]) + " (supervised)" * self.supervised

    def trial(self, bits: int, seed: int, metric: str | None) -> Trial:
        """`metric` is the one that the user or the source names, if any."""
        preset = self.base if self.base in PRESETS else None
        given = {name: value for name, value in self.settings.items() if name == "metric" or not self.plugin}
        try:
            settings = Settings.of(**{"metric": metric} | given, preset=preset, bits=bits, seed=seed)
        except InputError as error:
            raise InputError(f"--methods {self.name}: {error}") from None
        if preset:
            return settings
        shared = self.base, bits, seed, self.settings.get("metric", metric or _BASELINE_METRIC)
        return PluginSettings(*shared, self.plugin) if self.plugin else BaselineSettings(*shared)
