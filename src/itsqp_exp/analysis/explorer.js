// Draws the data that explorer.py packs. Users' names reach the page only as text nodes, never through Plotly,
// which would read them as markup; so the table under the plots is the legend.
(() => {
  const data = JSON.parse(document.getElementById("explorer-data").textContent);
  const element = name => document.getElementById(`explorer-${name}`);
  const [study, problem, noise, beta] = ["study", "problem", "noise", "beta"].map(element);
  const [LEAST, MEDIAN, LARGEST] = [0, 1, 2], STATISTICS = 3;
  const START = 0.4; // Where the log axis shows the starting point.
  const MAX_BANDS = 4;
  const hidden = new Set(), unpacked = new Map();
  let latest = 0;

  const decode = code => (code === data.absent ? null : code === data.infinite ? Infinity : 10 ** (code / data.steps));
  const short = value => (value === Infinity ? "none" : (value <= 1.01 * data.least ? "≤ " : value >= 0.99 * data.most ? "≥ " : "") + value.toExponential(1));

  async function unpack(view) {
    const bytes = Uint8Array.from(atob(view.curves), letter => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Int16Array(await new Response(stream).arrayBuffer());
  }

  function curve(view, steps, series, error, statistic) {
    const row = ((series * view.problems.length + problem.selectedIndex) * data.errors.length + error) * STATISTICS + statistic;
    let code = 0;
    return Array.from(steps.subarray(row * view.grid.length, (row + 1) * view.grid.length), step => decode((code += step)));
  }

  // Keeps the reader's choice if the new list has it too.
  function offer(select, options) {
    const before = select.value;
    select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
    if (options.some(([value]) => value === before)) select.value = before;
  }

  function tracesOf(view, steps, series, error, banded) {
    const at = problem.selectedIndex, place = position => Math.max(position, START);
    const [least, median, largest] = [LEAST, MEDIAN, LARGEST].map(which => curve(view, steps, series.index, error, which));
    const kept = view.grid.map((_, index) => index).filter(index => Number.isFinite(median[index]));
    const x = kept.map(index => place(view.grid[index])), y = kept.map(index => median[index]);
    const hover = (position, value) => `${short(value)} after ${position.toLocaleString("en")}`;
    const common = { meta: series.index, hoverinfo: "text" }, traces = [];
    if (banded && series.runs[at] > 1) {
      const top = Math.max(...kept.flatMap(index => [median[index], largest[index]]).filter(Number.isFinite));
      const outline = [...kept.map(index => least[index]), ...kept.map(index => Math.min(largest[index], top)).reverse()];
      traces.push({ x: [...x, ...[...x].reverse()], y: outline, mode: "none", fill: "toself", fillcolor: `${series.colour}26`, hoverinfo: "skip" });
    }
    traces.push({ ...common, x, y, mode: "lines", text: kept.map(index => hover(view.grid[index], median[index])),
      line: { color: series.colour, width: 2, dash: series.averaged ? "dash" : "solid" } });
    const final = decode(series[data.errors[error][0]][at]), length = series.length[at];
    if (Number.isFinite(final)) {
      traces.push({ ...common, x: [place(length)], y: [final], mode: "markers", text: [`final point: ${hover(length, final)}`],
        marker: { color: series.colour, size: 9, symbol: series.averaged ? "circle-open" : "circle" } });
    } else if (kept.length) {
      traces.push({ ...common, x: x.slice(-1), y: y.slice(-1), mode: "markers", text: ["no final point"],
        marker: { color: series.colour, size: 10, symbol: "x" } });
    }
    return traces;
  }

  function layoutOf(view, title) {
    const end = Math.log10(Math.max(10, view.grid.at(-1)));
    const powers = Array.from({ length: Math.floor(end + 1e-9) + 1 }, (_, power) => power);
    return {
      showlegend: false, hovermode: "closest", height: 380, margin: { l: 80, r: 10, t: 25, b: 50 },
      font: { family: "system-ui, sans-serif", size: 13 },
      xaxis: { type: "log", title: { text: view.clock }, range: [Math.log10(START) - 0.05, end + 0.15],
        tickvals: [START, ...powers.map(power => 10 ** power)], ticktext: ["0", ...powers.map(power => `10<sup>${power}</sup>`)] },
      yaxis: { type: "log", title: { text: title }, exponentformat: "power", minexponent: 0, nticks: 6, minorloglabels: "complete", automargin: true },
    };
  }

  function listRow(series) {
    const at = problem.selectedIndex, row = document.createElement("tr");
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: !hidden.has(series.label) });
    box.addEventListener("change", () => { hidden[box.checked ? "delete" : "add"](series.label); draw(false); });
    const swatch = Object.assign(document.createElement("span"), { className: "swatch" });
    swatch.style.borderTop = `3px ${series.averaged ? "dashed" : "solid"} ${series.colour}`;
    const name = document.createElement("label");
    name.append(box, swatch, series.label);
    row.dataset.series = series.index;
    row.insertCell().append(name);
    const counts = ["runs", "solved", "diverged", "raised", "refused"].map(key => series[key][at]);
    for (const text of [series.beta, ...counts, ...data.errors.map(([key]) => short(decode(series[key][at])))]) {
      Object.assign(row.insertCell(), { textContent: text, className: "number" });
    }
    return row;
  }

  function point(index) {
    for (const row of element("methods").rows) row.classList.toggle("pointed", row.dataset.series === String(index));
  }

  async function draw(relist = true) {
    const view = data.views[study.selectedIndex], turn = ++latest;
    element("plots").ariaBusy = "true";
    if (!unpacked.has(view)) unpacked.set(view, unpack(view));
    const steps = await unpacked.get(view);
    if (turn !== latest) return;
    const listed = view.series.map((series, index) => ({ ...series, index })).filter(series =>
      series.noise === noise.value && series.runs[problem.selectedIndex] && (beta.value ? series.beta === beta.value : series.main));
    const shown = listed.filter(series => !hidden.has(series.label));
    if (relist) element("methods").replaceChildren(...listed.map(listRow));
    element("all").checked = shown.length === listed.length;
    element("empty").hidden = listed.length > 0;
    await Promise.all(data.errors.map(async ([key, title], error) => {
      const plot = element(key), fresh = !plot.data;
      const traces = shown.flatMap(series => tracesOf(view, steps, series, error, shown.length <= MAX_BANDS));
      await Plotly.react(plot, traces, layoutOf(view, title), {
        responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] });
      if (fresh) {
        plot.on("plotly_hover", event => point(event.points[0].data.meta));
        plot.on("plotly_unhover", () => point(null));
      }
    }));
    if (turn === latest) element("plots").ariaBusy = "false";
  }

  function chooseStudy() {
    const view = data.views[study.selectedIndex];
    offer(problem, view.problems.map(({ name, n, m }) => [name, `${name} (n = ${n}, m = ${m})`]));
    offer(noise, view.noises.map(level => [level, level]));
    offer(beta, [["", "as in Figure 1"], ...view.betas.map(value => [value, value])]);
    beta.parentElement.hidden = view.betas.length === 0;
    draw();
  }

  element("all").addEventListener("change", ({ target }) => {
    hidden.clear();
    if (!target.checked) for (const series of data.views[study.selectedIndex].series) hidden.add(series.label);
    draw();
  });
  offer(study, data.views.map((view, index) => [String(index), view.name]));
  study.addEventListener("change", chooseStudy);
  for (const select of [problem, noise, beta]) select.addEventListener("change", () => draw());
  chooseStudy();
})();
