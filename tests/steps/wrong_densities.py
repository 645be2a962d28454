"""Planting wrong terms in the densities of a move, to show that a test can fail."""


def spoil_densities(monkeypatch, move_class, spoil):
    """Pass each `Density` that this class of move builds through `spoil`, and no other move's."""
    right_fields = move_class._fields

    def wrong_fields(move, machine):
        right_density = machine.density_fields

        def wrong_density(*args, **options):
            return spoil(right_density(*args, **options))

        with monkeypatch.context() as patch:
            patch.setattr(machine, "density_fields", wrong_density)
            return right_fields(move, machine)

    monkeypatch.setattr(move_class, "_fields", wrong_fields)
