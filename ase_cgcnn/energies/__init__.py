"""From the energies that users calculate to formation energies on the hull's scale."""
