"""Why a fact holds, why a rule does not fire, and what the network looks like."""
