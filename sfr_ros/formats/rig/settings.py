"""Every setting of a rig, and which node takes it."""

from sfr_ros.util import limits
from sfr_ros.util.settings import (
    FLAG,
    INTEGER,
    INTEGERS,
    NUMBER,
    NUMBERS,
    PATH,
    POSITIONS,
    TABLE,
    TEXT,
    TEXTS,
    ControllerSettings,
    DesignSettings,
    Group,
    Setting,
    Settings,
    defined_in,
)

RIG_VERSION = 1


# fmt: off
class _Geometry(Settings):
    microphones = Setting(
        "geometry.microphones", POSITIONS, "", "Where the microphones are. Required.", "m")
    targets = Setting(
        "geometry.targets", POSITIONS, "", "Where to estimate the pressure.", "m")
    loudspeakers = Setting(
        "geometry.loudspeakers", POSITIONS, "", "Where the loudspeakers are.", "m")
    body = Setting(
        "geometry.body", TEXT, "",
        "`rigid_sphere(radius, center)`, or `head`: the sphere between the first two targets.")
    motion = Setting(
        "geometry.motion", NUMBERS, "",
        "`[metres, degrees]`: how far the targets may shift together, and turn about their centre. "
        "A controller follows poses within that range. It is safe within 5 cm and 45° "
        "at least, unless `[0, 0]` says that the targets are fixed.")


class _Shared(Settings):
    rig_version = Setting(
        "rig_version", INTEGER, RIG_VERSION, "Version of the rig file's format.", bounds=(1, 1000))
    geometry = Group(_Geometry)
    frame_id = Setting("frame_id", TEXT, "mic_array", "The coordinate frame of the positions.")


class _Selection(Settings):
    scene = Setting(
        "scene", PATH, "", "A file from `sfr learn`, used in place of the diffuse model.")
    paths = Setting("paths", PATH, "", "A file from `sfr paths`, for the loudspeakers.")
    adapt = Setting("adapt", FLAG, False, "Learn the scene from `mic_frames` while running.")
    microphone_frames = Setting(
        "microphone_frames", TEXTS, "",
        "tf frames whose origins are the microphones, in the order of their channels.")
    target_frames = Setting(
        "target_frames", TEXTS, "", "tf frames whose origins are the targets.")
    target_tolerance = Setting(
        "target_tolerance", NUMBER, 0.001, "A pose or frame that moves less causes no new design.",
        "m", (0, 1))
    drop_failed = Setting(
        "drop_failed", FLAG, True, "Redesign without a dead or non-finite microphone.")


class _Slice(Settings):
    count = Setting(
        "slice.count", INTEGER, 1, "Number of nodes that share the targets.", bounds=(1, 1024))
    index = Setting(
        "slice.index", INTEGER, 0, "Which share this node serves, counting from 0.",
        bounds=(0, 1023))


class _Audio(Settings):
    targets = Setting(
        "audio.targets", INTEGERS, "",
        "Targets that are also published as ordinary audio, counting from 0.",
        bounds=(0, limits.TARGETS))
    full_scale = Setting(
        "audio.full_scale", NUMBER, 1.0, "Pressure at full scale of that audio.",
        "Pa", (1e-9, limits.PRESSURE))


class _Reconstruction(Settings):
    filter_file = Setting(
        "filter_file", PATH, "", "A file from `sfr design`, used in place of `filter`.")
    crossfade = Setting(
        "crossfade", NUMBER, 0.01, "Fade between filters for the same or moved targets.",
        "s", (0, 1))
    slice = Group(_Slice)
    audio = Group(_Audio)


class _Source(Settings):
    type = Setting(
        "source.type", TEXT, "none", "Where the audio comes from. Required.",
        choices=("none", "device", "file", "bag", "topic", "simulation"))
    device = Setting("source.device", TEXT, "", "Sound card, by index or part of its name.")
    path = Setting("source.path", PATH, "", "An audio file, a folder of mono files, or a bag.")
    topic = Setting("source.topic", TEXT, "", "Audio topic. In a bag, needed only if several fit.")
    rate = Setting(
        "source.rate", NUMBER, 0.0,
        "Rate of a sound card, or of a topic or a table of samples that gives none. 0 finds it.",
        "Hz", (0, 1e6))
    latency = Setting(
        "source.latency", NUMBER, 0.002,
        "Longest buffer of an ALSA card that plays, if the card allows it.",
        "s", (0, 1))
    channel_count = Setting(
        "source.channel_count", INTEGER, 0, "Channels of a topic with no `audio_info`.",
        bounds=(0, 255))
    sample_format = Setting(
        "source.sample_format", TEXT, "S16LE", "Format of a topic with no `audio_info`.")
    recalibrate = Setting(
        "source.recalibrate", FLAG, False,
        "Apply `channels`, `sensitivity` and `gains` to recorded pressure clouds too.")
    loop = Setting("source.loop", FLAG, False, "Play a file or bag again when it ends.")
    delay = Setting(
        "source.delay", NUMBER, 2.0,
        "Wait between the first subscriber and the start of a file or bag.", "s", (0, 3600))
    paused = Setting("source.paused", FLAG, False, "Hold a file, bag or simulation.")


class _Simulation(Settings):
    field = Setting(
        "simulation.field", TEXT, "diffuse", "Sound from all around, or a source in a room.",
        choices=("diffuse", "room"))
    signal = Setting(
        "simulation.signal", TEXT, "noise",
        "Noise within `band`, five harmonics of 117 Hz with noise 20 dB down, or a machine's roar.",
        choices=("noise", "fan", "machine"))
    file = Setting(
        "simulation.file", PATH, "", "A mono audio file to play in a loop, in place of the signal.")
    room = Setting(
        "simulation.room", NUMBERS, (3.0, 4.0, 2.5), "Size of the room.", "m", (1, 100), length=3)
    array = Setting(
        "simulation.array", NUMBERS, (1.5, 1.3, 1.2),
        "Centre of the microphones, from the room's corner.", "m", length=3)
    source = Setting(
        "simulation.source", NUMBERS, (2.4, 3.1, 1.5),
        "One source or several, from the room's corner. Each sounds on its own, and upstream "
        "sensor i stands 30 cm from source i.", "m")
    rt60 = Setting(
        "simulation.rt60", NUMBER, 0.0,
        "Reverberation time of the room. With 0, each wall reflects half of the pressure.",
        "s", (0, 3))
    round_trip = Setting(
        "simulation.round_trip", NUMBER, 0.0,
        "Delay of the card and the loudspeakers. 0 is 16 samples, which is 2 ms at 8 kHz.",
        "s", (0, 0.25))
    head = Setting(
        "simulation.head", PATH, "",
        "A table of the time and of each target's x, y and z. The true targets follow it.")
    tracker_delay = Setting(
        "simulation.tracker_delay", NUMBER, 0.03,
        "How late a simulated tracker reports that head. Negative is no tracker.", "s", (-10, 10))
    warming = Setting(
        "simulation.warming", NUMBER, 0.0,
        "How much warmer the air gets, once the paths are measured and the noise is learned.",
        "K", (-50, 50))
    level = Setting(
        "simulation.level", NUMBER, 74.0, "Level at the microphones.", "dB SPL", (0, 160))
    snr_db = Setting(
        "simulation.snr_db", NUMBER, 20.0, "Ratio of sound to the added microphone noise.",
        "dB", (-40, 200))
    seed = Setting(
        "simulation.seed", INTEGER, 0, "Seed of the sound and the noise.", bounds=(0, 2**31 - 1))


class _MicArray(Settings):
    block_size = Setting(
        "block_size", INTEGER, 32, "Length of each frame.", "samples", (1, limits.BLOCK))
    channels = Setting(
        "channels", INTEGERS, "",
        "Source channel of each microphone, counting from 0. Required if the counts differ.",
        bounds=(0, 65_535))
    loudspeaker_channels = Setting(
        "loudspeaker_channels", INTEGERS, "",
        "Source channels that carry what each loudspeaker played. Without, `drive` is played.",
        bounds=(0, 65_535))
    reference_channels = Setting(
        "reference_channels", INTEGERS, "",
        "Source channels of temporary microphones, one per target, for `sfr train` and `evaluate`.",
        bounds=(0, 65_535))
    upstream_channels = Setting(
        "upstream_channels", INTEGERS, "",
        "Source channels of microphones or accelerometers near the noise, for `control`.",
        bounds=(0, 65_535))
    sensitivity = Setting(
        "sensitivity", NUMBERS, 1.0,
        "Pressure at a sample value of 1 (full scale), for all microphones or for each. "
        "Unless it is set, a level in dB SPL gets a warning.",
        "Pa", (1e-9, limits.PRESSURE))
    gains = Setting(
        "gains", TABLE, "", "A factor for each microphone, as `sfr calibrate` writes them.")
    remove_dc = Setting(
        "remove_dc", FLAG, False, "Take each channel's DC offset away, by a high-pass at 1 Hz.")
    source = Group(_Source)
    simulation = Group(_Simulation)


class _ControlGroup(Settings):
    broadband = Setting(
        "control.broadband", FLAG, False,
        "Refuse a source whose audio callback cannot run the controller. Otherwise `control` runs "
        "it for such a source, and sends `drive` at the lead.")
    lead = Setting(
        "control.lead", INTEGER, 128,
        "From a frame to its block of `drive`. The default is raised as `mic_array` needs.",
        "samples", (1, limits.BLOCK))
    limit = ControllerSettings.limit
    window = ControllerSettings.window
    enabled = Setting(
        "control.enabled", FLAG, True, "False fades the drive out. Setting true clears a fault.")


class _Control(Settings):
    control = Group(_ControlGroup)
# fmt: on


class RigSettings(_Shared, DesignSettings, _Selection, _Reconstruction, _MicArray, _Control):
    """All the settings, as typed attributes: ``rig.window``, ``rig.source.type``."""


SETTINGS = defined_in(*RigSettings.__bases__)
#: Settings that ``mic_array`` starts with, and then takes from each filter.
FOLLOWED = ("geometry.microphones", "geometry.targets", "sample_rate", "band")
NODE_SETTINGS = {
    "selection": list(defined_in(_Shared, DesignSettings, _Selection)),
    "reconstruction": ["rig_version", *defined_in(_Reconstruction)],
    "mic_array": [
        *defined_in(_Shared),
        *("sample_rate", "band", "speed_of_sound", "incident", "filter_file"),
        *("control.broadband", "microphone_frames", "target_frames"),
        *defined_in(_MicArray),
    ],
    "control": [
        *("rig_version", "geometry.targets", "geometry.motion", "filter_file", "paths"),
        *defined_in(_Control),
    ],
}
