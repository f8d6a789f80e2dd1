"""The command line's flags. Settings stay text here, and are read as an experiment file's are."""

import argparse
import re
from pathlib import Path
from typing import Any

from .. import __version__
from ..settings import values
from ..settings.schema import CODE_SETTINGS, FIELDS, NOISE_SETTINGS, PUSCH_SETTINGS
from ..support.limits import MAX_SAMPLES
from ..support.messages import hint

_TITLES = {"link": "link", "receiver": "receiver", "run": "run", "stop": "stop rule"}
_FLAGS = {
    "ebn0_db": ["--ebn0"],
    "snr_db": ["--snr", "--snr-db"],
    "redundancy_versions": ["--redundancy-versions", "--rv"],
    "chips": ["--chips", "--antennas"],
}
_CAPTURE_SETTINGS = (
    *CODE_SETTINGS,
    "interleaver",
    "amplitude_error",
    "channel_error",
    "dtype",
    "signatures",
    "taps",
    *PUSCH_SETTINGS,
    "users",
    "redundancy_versions",
)


def _typed(reader: values.Reader) -> values.Reader:
    def read(text: object) -> object:
        try:
            return reader(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return read


def _add_settings(parser: argparse.ArgumentParser, names: list[str]) -> None:
    groups = {key: parser.add_argument_group(title) for key, title in _TITLES.items()}
    groups["link"].add_argument(
        "--scenario", dest="=scenario", metavar="I|II", help="one of the paper's"
    )
    groups["link"].add_argument(
        "--octal", dest="=octal", nargs="+", metavar="G", help="generators in octal"
    )
    for name in (name for name in names if name != "parity_checks"):
        about = FIELDS[name].metadata
        is_list = (
            hasattr(about["read"], "is_list") or name in NOISE_SETTINGS or name.endswith("options")
        )
        shape: dict[str, Any] = {"nargs": "+"} if is_list else {}
        if about["read"] is values.switch:
            shape = {"nargs": "?", "const": "true"}
        flags = _FLAGS.get(name, ["--" + name.replace("_", "-")])
        groups[about["section"]].add_argument(
            *flags, dest=f"={name}", metavar="X", help=about["help"], **shape
        )


def given_settings(options: argparse.Namespace) -> dict[str, Any]:
    return {
        k[1:]: value
        for k, value in vars(options).items()
        if k.startswith("=") and value is not None
    }


def _of_sections(*sections: str) -> list[str]:
    return [name for name, field in FIELDS.items() if field.metadata["section"] in sections]


def _add_targets(parser: argparse.ArgumentParser) -> None:
    target = parser.add_mutually_exclusive_group()
    rate = _typed(values.real(1e-30, 1))
    for name in ("ber", "fer", "bler", "ser"):
        text = f"report the Eb/N0 or SNR for this {name.upper()}"
        if name == "ber":
            text += " (default 1e-3)"
        target.add_argument(f"--target-{name}", type=rate, metavar="RATE", help=text)


def _add_output(
    parser: argparse.ArgumentParser,
    text: str,
    *,
    default: Path | None = None,
    required: bool = False,
    action: str = "store",
) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help=text,
        default=default,
        required=required,
        action=action,
    )
    parser.add_argument("--overwrite", action="store_true", help="replace --out if it exists")


def _offset(text: object) -> object:
    if str(text).lower() == "search":
        return "search"
    try:
        return values.whole(-MAX_SAMPLES, MAX_SAMPLES)(text)
    except ValueError:
        raise ValueError(f"expected a whole number of samples or `search`, got {text!r}") from None


def add_reading(parser: argparse.ArgumentParser) -> None:
    """The flags that say how a capture is read."""
    group = parser.add_argument_group("recording")
    group.add_argument(
        "--grants", type=Path, metavar="FILE", help="a CSV of 5G grants, or Aerial's fapi.parquet"
    )
    group.add_argument(
        "--names", nargs="+", default=[], metavar="OURS=YOURS", help="e.g. received=y signatures=H"
    )
    group.add_argument(
        "--axes", nargs="+", default=[], metavar="NAME=AXES", help="e.g. received=NTB signatures=NK"
    )
    group.add_argument(
        "--format", metavar="TYPE", help="of raw samples: cf32_le, ci16_le, ri8, cu8, ..."
    )
    group.add_argument(
        "--offset",
        type=_typed(_offset),
        metavar="N|search",
        help="samples to skip. Of 5G slots it may be negative, and `search` finds it by the DMRS",
    )
    for flag, least, text in (
        ("--length", 1, "samples to read; all by default"),
        ("--fft-size", 1, "of 5G slots: the sample rate over the subcarrier spacing"),
    ):
        group.add_argument(
            flag, type=_typed(values.whole(least, MAX_SAMPLES)), metavar="N", help=text
        )
    hertz = _typed(values.real(0, 1e12))
    group.add_argument("--carrier-frequency", type=hertz, metavar="HZ", help="of 5G slots")
    group.add_argument("--iq", action="store_true", help="an axis of length two holds I and Q")
    group.add_argument("--recording", metavar="NAME", help="one of a SigMF archive's")


def given_reading(options: argparse.Namespace) -> dict[str, Any]:
    """Those of its flags that are given, apart from --grants, as keyword arguments."""
    plain = "format", "iq", "recording", "fft_size", "carrier_frequency", "offset", "length"
    given = {name: getattr(options, name) for name in plain}
    given |= {name: _pairs(f"--{name}", getattr(options, name)) for name in ("names", "axes")}
    return {name: value for name, value in given.items() if value}


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    if not all("=" in text for text in texts):
        raise ValueError(f"{flag} takes pairs such as received=..., got {' '.join(texts)}")
    pairs = (text.split("=", 1) for text in texts)
    return {name.lower(): value for name, value in pairs}


def _add_framing(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("frames of a recording")
    group.add_argument(
        "--frame-size",
        type=_typed(values.whole(1, MAX_SAMPLES)),
        metavar="N",
        help="samples of a frame; by default those of --info-bits, or all",
    )
    group.add_argument("--no-tail", action="store_true", help="the tail of the taps is cut off")
    group.add_argument(
        "--align", action="store_true", help="find where a stream's steps and puncturing begin"
    )


def _add_computing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    threads = _typed(values.whole(1, 1024))
    parser.add_argument("--threads", type=threads, metavar="N", help="the cores to use")


def _add_ber(ber: argparse.ArgumentParser) -> None:
    ber.add_argument(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help="a shipped name such as fig5, or a YAML file",
    )
    ber.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )
    ber.add_argument(
        "--processes",
        action=argparse.BooleanOptionalAction,
        help="use worker processes in place of threads; by default a long run does",
    )
    effort = ber.add_mutually_exclusive_group()
    effort.add_argument(
        "--quick", dest="effort", action="store_const", const="quick", help="a first look"
    )
    effort.add_argument(
        "--full", dest="effort", action="store_const", const="full", help="down to BER 1e-6"
    )
    ber.add_argument(
        "--sweep",
        nargs="+",
        action="append",
        metavar=("SETTING", "VALUE"),
        help="sweep any setting",
    )
    ber.add_argument(
        "--print", action="store_true", help="print the experiment's file, or list the shipped ones"
    )
    ber.add_argument("--tensorboard", action="store_true", help="also write DIR/tensorboard")
    ber.add_argument("--cost", action="store_true", help="also count weights, and time receivers")
    _add_targets(ber)
    _add_settings(ber, _of_sections("link", "receiver", "run", "stop"))
    _add_computing(ber)


def _add_plot(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("results", nargs="+", type=Path, help="results folders or CSV files")
    plot.add_argument(
        "--kind",
        help="ber, fer, bler, ser, throughput, information or channel-error; or against the "
        "iteration: iterations, free-energy or estimation",
    )
    plot.add_argument(
        "--at", metavar="X", help="the Eb/N0, or other swept value, of a plot against iterations"
    )
    plot.add_argument("--curves", nargs="+", metavar="LABEL", help="draw only these")
    plot.add_argument("--title", default="")
    _add_targets(plot)
    _add_output(plot, ".png, .pdf or .svg; without it only the table is printed")


def _add_table(table: argparse.ArgumentParser) -> None:
    table.add_argument("results", nargs="+", type=Path, help="results folders or CSV files")
    table.add_argument("--baseline", metavar="LABEL", help="the gaps are to it; default: the first")
    table.add_argument("--curves", nargs="+", metavar="LABEL", help="only these, in this order")
    _add_targets(table)
    _add_output(table, ".csv, .md or .tex, with one --out for each", action="append")


def _add_exit(chart: argparse.ArgumentParser) -> None:
    _add_output(chart, ".png, .pdf or .svg (default exit.png)", default=Path("exit.png"))
    chart.add_argument("experiment", nargs="?", help="take the settings from its first point")
    _add_settings(chart, [*_of_sections("link", "receiver"), "seed", "dtype", "frames"])
    _add_computing(chart)


def _add_simulate(simulate: argparse.ArgumentParser) -> None:
    _add_output(simulate, ".npz or .mat", required=True)
    simulate.add_argument("experiment", nargs="?", help="take the settings from its first point")
    _add_settings(simulate, [*_of_sections("link"), "checkpoint", "seed", "dtype", "frames"])


def _add_decode(decode: argparse.ArgumentParser) -> None:
    decode.add_argument(
        "capture",
        type=Path,
        nargs="+",
        help=".npz, .mat, .npy, SigMF, a table, raw samples, or Aerial's fh.parquet",
    )
    _add_output(
        decode,
        ".npz or .mat; or .bin for the last iteration's bits, packed. Of 5G slots also .csv, .pcap "
        "or .png, with one --out for each",
        required=True,
        action="append",
    )
    decode.add_argument(
        "--learn-amplifiers",
        action="store_true",
        help="learn each RNTI's amplifier from its blocks that pass, as the log goes on",
    )
    decode.add_argument(
        "--picture",
        type=_typed(values.whole(0, 1 << 40)),
        nargs=2,
        metavar=("FRAME", "SLOT"),
        help="the slot that a .png shows; by default the first",
    )
    decode.add_argument("--lsb-first", action="store_true", help="the order of packed bits")
    add_reading(decode)
    _add_framing(decode)
    decode.add_argument("--experiment", help="take the settings from its first point")
    _add_settings(decode, [*_CAPTURE_SETTINGS, *_of_sections("receiver"), "batch"])
    _add_computing(decode)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "vfem", description="Turbo receivers from variational free-energy minimisation."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parser.set_defaults(commands=commands.choices)

    def command(name: str, text: str, *, add_help: bool = True) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        return commands.add_parser(
            name, help=text, description=text, allow_abbrev=False, add_help=add_help
        )

    _add_ber(
        command("ber", "simulate error rates: the paper's figures, experiment files, or one curve")
    )
    command("train", "learn a receiver's parameters with Lightning", add_help=False)
    _add_plot(command("plot", "redraw and overlay saved results"))
    _add_table(command("table", "the SNR that saved curves need for an error rate, for a paper"))
    _add_exit(
        command(
            "exit", "draw the EXIT chart of a detector and a code, with the measured trajectory"
        )
    )
    _add_simulate(command("simulate", "write simulated frames as a capture"))
    _add_decode(command("decode", "run a receiver on a capture or a recording"))
    return parser


def refuse_unknown(parser: argparse.ArgumentParser, command: str, words: list[str]) -> None:
    own = parser.get_default("commands")[command]
    advice = hint(words[0].partition("=")[0], re.findall(r"--[\w-]+", own.format_usage()))
    own.exit(2, f"vfem: error: unknown argument {words[0].strip()}{advice.replace(chr(39), '')}\n")
