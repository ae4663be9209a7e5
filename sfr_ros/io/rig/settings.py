"""Every setting of a rig, and which node takes it."""

from sfr_ros.core import limits
from sfr_ros.core.settings import DESIGN_SETTINGS, Setting

RIG_VERSION = 1

# fmt: off
_SHARED = (
    Setting("rig_version", "integer", RIG_VERSION, "Version of the rig file's format.",
            bounds=(1, 1000)),
    Setting("geometry.microphones", "positions", "", "Where the microphones are. Required.", "m"),
    Setting("geometry.targets", "positions", "", "Where to estimate the pressure. Required.", "m"),
    Setting("frame_id", "text", "mic_array", "The coordinate frame of the positions."),
)
_SELECTION = (
    Setting("scene", "path", "", "A file from `sfr learn`, used in place of the diffuse model."),
    Setting("adapt", "flag", False, "Learn the scene from `mic_frames` while running."),
    Setting("drop_failed", "flag", True, "Redesign without a dead or non-finite microphone."),
)
_RECONSTRUCTION = (
    Setting("filter_file", "path", "", "A file from `sfr design`, used in place of `filter`."),
    Setting("crossfade", "number", 0.01, "Fade between two filters for the same targets.",
            "s", (0, 1)),
    Setting("slice.count", "integer", 1, "Number of nodes that share the targets.",
            bounds=(1, 1024)),
    Setting("slice.index", "integer", 0, "Which share this node serves, counting from 0.",
            bounds=(0, 1023)),
)
_MIC_ARRAY = (
    Setting("block_size", "integer", 32, "Length of each frame.", "samples", (1, limits.BLOCK)),
    Setting("channels", "integers", "",
            "Source channel of each microphone, counting from 0. Required if the counts differ.",
            bounds=(0, 65_535)),
    Setting("sensitivity", "numbers", 1.0,
            "Pressure at a sample value of 1 (full scale), for all microphones or for each.",
            "Pa", (1e-9, limits.PRESSURE)),
    Setting("gains", "table", "", "A factor for each microphone, as `sfr calibrate` writes them."),
    Setting("source.type", "text", "none", "Where the audio comes from. Required.",
            choices=("none", "device", "file", "bag", "topic", "simulation")),
    Setting("source.device", "text", "", "Sound card, by index or part of its name."),
    Setting("source.path", "path", "", "An audio file, a folder of mono files, or a bag."),
    Setting("source.topic", "text", "", "Audio topic. In a bag, needed only if several fit."),
    Setting("source.rate", "number", 0.0,
            "Rate of a sound card, or of a topic with no `audio_info`. 0 finds it.",
            "Hz", (0, 1e6)),
    Setting("source.channel_count", "integer", 0, "Channels of a topic with no `audio_info`.",
            bounds=(0, 255)),
    Setting("source.sample_format", "text", "S16LE", "Format of a topic with no `audio_info`."),
    Setting("source.recalibrate", "flag", False,
            "Apply `channels`, `sensitivity` and `gains` to recorded pressure clouds too."),
    Setting("source.loop", "flag", False, "Play a file or bag again when it ends."),
    Setting("source.delay", "number", 2.0,
            "Wait between the first subscriber and the start of a file or bag.", "s", (0, 3600)),
    Setting("source.paused", "flag", False, "Hold a file, bag or simulation."),
    Setting("simulation.field", "text", "diffuse", "Sound from all around, or a source in a room.",
            choices=("diffuse", "room")),
    Setting("simulation.signal", "text", "noise",
            "Noise within `band`, or five harmonics of 117 Hz with noise 20 dB down.",
            choices=("noise", "fan")),
    Setting("simulation.room", "numbers", (3.0, 4.0, 2.5), "Size of the room.",
            "m", (1, 100), length=3),
    Setting("simulation.array", "numbers", (1.5, 1.3, 1.2),
            "Centre of the microphones, from the room's corner.", "m", length=3),
    Setting("simulation.source", "numbers", (2.4, 3.1, 1.5),
            "The source, from the room's corner.", "m", length=3),
    Setting("simulation.level", "number", 74.0, "Level at the microphones.", "dB SPL", (0, 160)),
    Setting("simulation.snr_db", "number", 20.0, "Ratio of sound to the added microphone noise.",
            "dB", (-40, 200)),
    Setting("simulation.seed", "integer", 0, "Seed of the sound and the noise.",
            bounds=(0, 2**31 - 1)),
)
# fmt: on

SETTINGS = {
    setting.name: setting
    for setting in (*_SHARED, *DESIGN_SETTINGS.values(), *_SELECTION, *_RECONSTRUCTION, *_MIC_ARRAY)
}
NODE_SETTINGS = {
    "selection": [s.name for s in (*_SHARED, *DESIGN_SETTINGS.values(), *_SELECTION)],
    "reconstruction": ["rig_version", *(s.name for s in _RECONSTRUCTION)],
    "mic_array": [
        *(s.name for s in _SHARED),
        *("sample_rate", "band", "speed_of_sound"),
        *(s.name for s in _MIC_ARRAY),
    ],
}
