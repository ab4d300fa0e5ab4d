// The plots for one structure.

function drawSpectrum() {
  const { wavenumbers, collectivity, density } = data;
  const curve = {
    x: density.grid, y: density.values, mode: "lines", hoverinfo: "skip",
    line: { color: BLUE, width: 1.5 }, fill: "tozeroy", fillcolor: "rgba(37, 99, 168, 0.15)",
  };
  const ticks = {
    x: wavenumbers, y: wavenumbers.map(() => 0), yaxis: "y2", mode: "markers",
    marker: { symbol: "line-ns-open", size: 9, line: { width: 1 }, color: wavenumbers.map((w) => (w < 0 ? RED : BLUE)) },
    customdata: collectivity.map((value, index) => [index + 1, value]),
    hovertemplate: "mode %{customdata[0]}: %{x} cm⁻¹<br>collectivity %{customdata[1]}<extra></extra>",
  };
  return draw("spectrum", [curve, ticks], {
    xaxis: axis("wavenumber, cm⁻¹", { anchor: "y2" }),
    yaxis: axis("modes per cm⁻¹", { domain: [0.1, 1], rangemode: "tozero" }),
    yaxis2: { domain: [0, 0.09], visible: false, fixedrange: true },
  });
}

// An axis over residues or atoms, with their names at a few places.
function siteAxis(options) {
  const { titles } = data.sites;
  const step = Math.ceil(titles.length / 6);
  const tickvals = titles.map((_, index) => index).filter((index) => index % step === 0);
  return axis("", { tickvals, ticktext: tickvals.map((index) => asText(titles[index])), ...options });
}

function drawFluctuations() {
  const { titles, rmsf } = data.sites;
  const trace = {
    y: rmsf, hovertext: titles.map(asText), hovertemplate: "%{hovertext}: %{y:.3f} Å<extra></extra>",
    ...(rmsf.length <= 120 ? { type: "bar", marker: { color: BLUE } } : { mode: "lines", line: { color: BLUE, width: 1.5 } }),
  };
  return draw("fluctuations", [trace], { xaxis: siteAxis({ showgrid: false }), yaxis: axis("RMSF, Å", { rangemode: "tozero" }) });
}

const SQUARE_X = { constrain: "domain", showgrid: false, showline: true, mirror: true, linecolor: "#dfe4ea" };
const SQUARE_Y = { ...SQUARE_X, scaleanchor: "x", autorange: "reversed" };

function drawCorrelation() {
  const { correlation, stride, titles } = data.sites;
  const names = correlation.map((_, index) => asText(titles[index * stride]));
  const trace = {
    type: "heatmap", z: correlation, x0: 0, y0: 0, dx: stride, dy: stride, zmin: -1, zmax: 1,
    colorscale: [[0, "#1d4f91"], [0.25, "#7fb0d9"], [0.5, "#ffffff"], [0.75, "#ee9a7c"], [1, "#a8201a"]],
    colorbar: colorbar("correlation"),
    text: names.map((row) => names.map((column) => `${row} – ${column}`)),
    hovertemplate: "%{text}: %{z}<extra></extra>",
  };
  return draw("correlation", [trace], { xaxis: siteAxis(SQUARE_X), yaxis: siteAxis(SQUARE_Y) });
}

function drawPattern() {
  const { values, step } = data.pattern;
  const trace = {
    type: "heatmap", z: values, x0: (step - 1) / 2, y0: (step - 1) / 2, dx: step, dy: step, zmin: -1, zmax: 6,
    colorscale: [[0, "#dbe7f3"], [0.45, "#5b9bd0"], [1, "#0b2545"]],
    colorbar: colorbar("log₁₀ of the block norm, kJ/mol/nm²"), hoverongaps: false,
    hovertemplate: "atoms %{y:.0f}, %{x:.0f}: 10<sup>%{z}</sup><extra></extra>",
  };
  return draw("pattern", [trace], { xaxis: axis("atom", SQUARE_X), yaxis: axis("atom", SQUARE_Y) });
}

Promise.all([
  drawPattern(),
  data.sites && drawFluctuations(),
  data.sites && drawCorrelation(),
  data.viewer && drawSpectrum(),
  data.viewer && startViewer(),
]).then(() => { document.body.dataset.ready = "true"; });
