import dataclasses

from jaxshrink.cli._terminal import print_table


@dataclasses.dataclass(frozen=True)
class Methods:
    """List the methods that --method takes."""

    def run(self) -> None:
        import jaxshrink as js
        from jaxshrink.pretrained import for_data

        default, rows = for_data(None), []
        for name in js.methods():
            model = js.load(name)
            summary = str(model.__doc__).partition("\n")[0]
            rows.append((name, f"The default. {summary}" if model is default else summary))
        print_table(("method", "what it is"), rows, justify="left")
