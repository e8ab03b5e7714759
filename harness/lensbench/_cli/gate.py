"""The commands that compare two versions."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from lensbench._output import quantities as parse

from .options import Json, Overwrite, RunPath, count, text, wrote
from .sweep import Field, Sizes, Threads, given_settings

if TYPE_CHECKING:
    from lensbench._gate.verdicts import Check

Threshold = Annotated[str, text("SHARE", "The slowdown that counts as a regression.")]
Markdown = Annotated[bool, Option("--markdown", help="Print Markdown instead of a table.")]
Out = Annotated[Path | None, text("DIR", "Also write check.json and check.md here.")]


def _files(out: Path | None, json: bool, markdown: bool, overwrite: bool) -> list[Path]:
    from lensbench._output.files import require_free

    if json and markdown:
        raise ValueError("Give only one of --json and --markdown. --out DIR writes both.")
    paths = [out / "check.json", out / "check.md"] if out else []
    require_free(paths, overwrite)
    return paths


def _deliver(result: "Check", paths: list[Path], json: bool, markdown: bool) -> None:
    from lensbench._gate.display import as_markdown, as_text
    from lensbench._output.files import to_json, write_text

    texts = to_json(result), as_markdown(result)
    print(texts[markdown] if json or markdown else as_text(result), end="")
    for path, content in zip(paths, texts, strict=False):
        write_text(path, content)
        wrote(path)
    raise Exit(result.status)


def check(
    base: Annotated[str, text("REF_OR_DIR", "A git revision or a folder.")],
    head: Annotated[str | None, text("REF_OR_DIR", "Default: the working tree.")] = None,
    methods: Annotated[
        str | None, text("A,B", "The library's (default: all), or package.module:factory.")
    ] = None,
    pytest: Annotated[
        list[str] | None, text("PATH", "Run the pytest-benchmark tests here. May be repeated.")
    ] = None,
    keyword: Annotated[
        str | None, Option("-k", metavar="EXPRESSION", help="With --pytest: pytest's own -k.")
    ] = None,
    sizes: Sizes = None,
    threshold: Threshold = "5%",
    field: Field = None,
    threads: Threads = None,
    max_pairs: Annotated[int, count("Pairs of processes before giving up.", least=6)] = 24,
    build: Annotated[
        bool | None,
        Option(
            "--build/--no-build",
            help="Build each side, or run its source. Default: build if source will not do.",
        ),
    ] = None,
    isolate: Annotated[
        bool, Option("--isolate", help="Give each side the dependencies that it declares.")
    ] = False,
    timeout: Annotated[str, text("TIME", "For any one import, set-up, call or test.")] = "2min",
    json: Json = False,
    markdown: Markdown = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Fail if head is slower, less accurate or larger than base."""
    import lensbench
    from lensbench._output.progress import progress

    given = given_settings(methods=methods, sizes=sizes, field=field, threads=threads)
    paths = _files(out, json, markdown, overwrite)
    timeout = f"{timeout}s" if timeout[-1:].isdigit() else timeout
    with progress() as report:
        result = lensbench.check(
            base,
            head,
            threshold=threshold,
            max_pairs=max_pairs,
            pytest=pytest or (),
            keyword=keyword,
            build=build,
            isolate=isolate,
            timeout=timeout,
            progress=report,
            **given,
        )
    _deliver(result, paths, json, markdown)


def compare(
    old: Annotated[Path, Argument(metavar="OLD", help="A sweep, or pytest-benchmark's JSON.")],
    new: Annotated[Path, Argument(metavar="NEW")],
    threshold: Threshold = "5%",
    baseline: Annotated[
        str | None, text("METHOD", "Compare ratios to this method. Between machines: scipy.")
    ] = None,
    json: Json = False,
    markdown: Markdown = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare two saved runs."""
    from lensbench._gate.compare import compare as compare_runs
    from lensbench._gate.saved import read_saved

    limit, paths = parse.share("--threshold", threshold), _files(out, json, markdown, overwrite)
    _deliver(compare_runs(read_saved(old), read_saved(new), limit, baseline), paths, json, markdown)


def export(
    run: RunPath,
    out: Annotated[Path | None, text("FILE", "Default: standard output.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Convert a saved run for github-action-benchmark (customSmallerIsBetter)."""
    from lensbench._gate.saved import for_github, read_saved
    from lensbench._output.files import require_free, to_json, write_text

    content = to_json(for_github(read_saved(run)))
    if out is None:
        print(content, end="")
    else:
        require_free([out], overwrite)
        write_text(out, content)
        wrote(out)
