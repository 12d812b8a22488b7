"""The one engine behind every GLM and mixed model. `docs/engine.md` derives what it computes."""
