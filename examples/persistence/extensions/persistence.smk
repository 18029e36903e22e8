use rule step as persist with:
    """Let each analysis fade to the climate."""
    input:
        cycle=made_by("cycle"),
        climate=made_by("climatology"),
    output:
        **stored("persist"),
