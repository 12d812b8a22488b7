"""The effects' posterior at given parameters: premiums, draws and prediction errors."""
