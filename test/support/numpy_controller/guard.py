"""The guard: it finds a loudspeaker that plays wrongly, and it mutes, pauses and latches."""

from dataclasses import dataclass

from numpy_controller.ceiling import Ceiling
from sfr_ros.anc.runtime.rules import Mode, Rules


@dataclass
class _Means:
    """Running means of the products of what one loudspeaker should play and plays wrongly."""

    shared: float = 0.0
    played: float = 0.0
    wanted: float = 0.0
    wrong: float = 0.0
    #: In silence, whatever goes with the wanted drive has leaked from the noise. These are the
    #: means of that product and of the wanted power, and their ratio.
    leaked: float = 0.0
    unplayed: float = 0.0
    leak: float = 0.0


class Guard:
    """Works the mode. A pause that follows another within the calm time counts as a strike."""

    def __init__(self, loudspeakers: int, ceiling: Ceiling, rules: Rules) -> None:
        self.mode = Mode.PAUSED
        self._rules = rules
        self._ceiling = ceiling
        self._means = [_Means() for _ in range(loudspeakers)]
        self._in_mode = 0
        self._pause = 0
        self.strikes = 0
        self._wrong_at_trip = 0.0
        self.faulty_for = self.harmful_for = self.voice_for = 0
        self._unexplained = self._usual = 0.0
        #: The share of the drive that is taken off while a fault is not yet certain.
        self.duck = 0.0
        self._ducked_for = 0
        #: The share of the drive that the pose and the lean watch leave.
        self.lasting = 0.0

    @property
    def is_suspect(self) -> bool:
        """Whether a louder noise may be a loudspeaker's doing."""
        rules = self._rules
        share = rules.suspect_share
        return self._is_faulty(share * rules.wrong_gain, share * rules.explained)

    def hear(self, wrongs: list[float], fulls: list[float], gain: float) -> None:
        """Take one sample of the residual and of its reference, and the drive's gain."""
        step = self._rules.averaging
        listens = self._ceiling.hears_noise_alone
        for own, residual, full in zip(self._means, wrongs, fulls, strict=True):
            if listens:
                self._learn_leak(own, residual, full)
            wrong = residual - own.leak * full
            own.shared += step * (wrong * gain * full - own.shared)
            own.played += step * ((gain * full) ** 2 - own.played)
            own.wanted += step * (full**2 - own.wanted)
            own.wrong += step * (wrong**2 - own.wrong)

    def judge(self, corrupt: bool, silent: bool) -> None:
        """Move the mode on by one sample. ``corrupt`` is whether an input was no sound."""
        rules, ceiling = self._rules, self._ceiling
        self._in_mode += 1
        is_faulty = self._finds_fault(silent)
        self.harmful_for = self.harmful_for + 1 if ceiling.is_harmful and not silent else 0
        harms = ceiling.is_harmful and (self.harmful_for > rules.syllable or not self.voice_for)
        if self.mode is Mode.WATCHING and (corrupt or harms or ceiling.is_held or is_faulty):
            if corrupt:
                self.strikes = 0
            self._trip()
        elif self.mode is Mode.PAUSED:
            # What is still heard with the loudspeakers silent was not their fault.
            lasts = ceiling.is_exceeded or self._wrong() > rules.calm_share * self._wrong_at_trip
            if self._in_mode > rules.settling and lasts:
                self.strikes = 0
            if self._in_mode >= (self._pause or rules.warm_up) and ceiling.may_resume:
                self._enter(Mode.WATCHING)

    def move_duck(self, silent: bool) -> None:
        """Duck quickly while a fault is suspected, and come back slowly."""
        rules = self._rules
        held = rules.pause if self.faulty_for else max(self._ducked_for - 1, 0)
        self._ducked_for = 0 if silent else held
        if self.faulty_for or self.harmful_for or self._ducked_for:
            self.duck = min(self.duck + rules.mute_step, rules.duck)
        else:
            self.duck = max(self.duck - rules.fade_in_step, 0.0)

    def hold(self) -> None:
        """Pause, through no fault."""
        if self.mode is Mode.WATCHING:
            self._enter(Mode.PAUSED)

    def restart(self) -> None:
        """Clear the latch and the strikes."""
        self.strikes = 0
        self._pause = 0
        self._enter(Mode.PAUSED)

    def _learn_leak(self, own: _Means, residual: float, full: float) -> None:
        rules = self._rules
        own.leaked += rules.level_step * (residual * full - own.leaked)
        own.unplayed += rules.level_step * (full**2 - own.unplayed)
        leak = own.leaked / own.unplayed if own.unplayed else 0.0
        own.leak = min(max(leak, -rules.wrong_gain), rules.wrong_gain)

    def _wrong(self) -> float:
        return sum(own.wrong for own in self._means)

    def _hear_voice(self) -> None:
        rules, means = self._rules, self._means
        unexplained = sum(own.wrong - own.shared**2 / (own.played + 1e-30) for own in means)
        share = max(unexplained, 0) / (sum(own.wanted for own in means) + 1e-30)
        share = min(share, rules.largest_input)
        if not self._ceiling.has_sounded:
            self._unexplained = self._usual = share
        loud = rules.voice_share + rules.voice_rise * self._usual
        share = min(share, rules.voice_most * loud)
        now = self._unexplained = self._unexplained + rules.level_step * (share - self._unexplained)
        is_voice = now > loud and self._ceiling.witnesses > 1
        self.voice_for = rules.voice_memory if is_voice else max(self.voice_for - 1, 0)
        self._usual = min(now, self._usual + rules.usual_step * (min(now, loud) - self._usual))

    def _finds_fault(self, silent: bool) -> bool:
        rules = self._rules
        self._hear_voice()
        if silent or not self._is_faulty(rules.wrong_gain, rules.explained):
            self.faulty_for = 0 if silent else max(self.faulty_for - 1, 0)
            return False
        self.faulty_for += 1
        has_lasted = self.faulty_for > rules.voice_patience
        return has_lasted or not self.voice_for

    def _is_faulty(self, gain: float, explained: float) -> bool:
        rules = self._rules
        weak_floor = rules.weak_floor * sum([own.played for own in self._means])
        floor = max(rules.trial_floor * self.lasting, rules.usual_floor) * (1 - self.duck) ** 2
        for own in self._means:
            least = floor * own.wanted + weak_floor
            wrong_gain = abs(own.shared) > gain * (own.played + least)
            if wrong_gain and own.shared**2 > explained * own.wrong * own.played:
                return True
        return False

    def _trip(self) -> None:
        rules = self._rules
        soon = self._pause and self._in_mode < rules.calm
        self._pause = min(2 * self._pause if soon else rules.pause, rules.longest_pause)
        self.strikes = self.strikes + 1 if soon else 1
        self._wrong_at_trip = self._wrong()
        self._enter(Mode.LATCHED if self.strikes >= rules.strikes else Mode.PAUSED)

    def _enter(self, mode: Mode) -> None:
        self.mode = mode
        self._in_mode = 0
