import io

from PIL import Image, ImageOps

WIDTH = 640


def picture(colour):
    """A PNG that fades from a colour to white."""
    fade = Image.linear_gradient("L").resize((WIDTH, 400))
    png = io.BytesIO()
    ImageOps.colorize(fade, colour, "white").save(png, "PNG")
    return png.getvalue()


def upload(name):
    """What Playwright's `set_input_files` takes."""
    return {"name": f"{name}.png", "mimeType": "image/png", "buffer": picture("purple")}
