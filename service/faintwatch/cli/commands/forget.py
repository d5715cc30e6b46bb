"""`faintwatch forget`."""

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import show
from faintwatch.settings import load_settings


@options.shared(asking.OPTIONS)
def command(
    stream: options.Stream,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Retire a stream: it leaves status and metrics, and its saved models are deleted. Its events stay."""
    settings = load_settings(config, **flags)
    show(f"{asking.ask(settings, 'forget', stream=stream)['message']}.")
