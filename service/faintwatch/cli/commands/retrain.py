"""`faintwatch retrain`."""

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import show
from faintwatch.settings import load_settings


@options.shared(asking.OPTIONS)
def command(
    stream: options.Stream,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Make a stream learn its background again. It watches with its old model until the new one is ready."""
    settings = load_settings(config, **flags)
    show(f"{asking.ask(settings, 'retrain', stream=stream)['message']}.")
