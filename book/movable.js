// Puts sliders in the place of a figure's image. `grid` has a row for every group at every combination of the
// settings, with the population there, or null where the table does not allow that combination.
function movable(label, grid) {
  const SETTINGS = {
    theta: ["θ", "dependence"], beta: ["β", "linkage error"], gamma: ["γ", "erroneous captures"],
  };
  const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"];
  const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [250, 200, 44, 12, 8, 22];
  const names = Object.keys(SETTINGS);
  const distinct = name => [...new Set(grid.map(row => row[name]))];
  const groups = distinct("group");
  const values = Object.fromEntries(names.map(name => [name, distinct(name).sort((a, b) => a - b)]));
  const key = (group, at) => JSON.stringify([group, ...names.map(name => at[name])]);
  const populations = new Map(grid.map(row => [key(row.group, row), row.population]));
  const usual = { theta: 1, beta: 1, gamma: 1 };
  const chosen = { ...usual };

  const short = value => String(Number(value.toPrecision(3)));
  const ratio = (group, at) => populations.get(key(group, at)) / populations.get(key(group, usual)) || null;
  const ratios = grid.map(row => ratio(row.group, row)).filter(Boolean);
  const [least, most] = [Math.log(Math.min(...ratios, 0.8)), Math.log(Math.max(...ratios, 1.25))];
  const y = times => TOP + (HEIGHT - TOP - BOTTOM) * (most - Math.log(times)) / (most - least);
  // The steps are evenly spaced, as they are on the slider below.
  const x = (name, value) =>
    LEFT + (WIDTH - LEFT - RIGHT) * values[name].indexOf(value) / Math.max(1, values[name].length - 1);

  function add(parent, tag, attributes = {}, text = "") {
    const inDrawing = tag === "svg" || parent instanceof SVGElement;
    const child = inDrawing ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
    for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
    child.textContent = text;
    return parent.appendChild(child);
  }

  function drawAxes(svg, name) {
    for (const times of [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16]) {
      if (Math.log(times) < least || Math.log(times) > most) continue;
      add(svg, "path", { d: `M${LEFT} ${y(times)}H${WIDTH - RIGHT}`, class: times === 1 ? "usual" : "rule" });
      add(svg, "text", { x: LEFT - 6, y: y(times) + 4, "text-anchor": "end" }, `×${times}`);
    }
    for (const value of new Set([values[name][0], 1, values[name].at(-1)])) {
      add(svg, "text", { x: x(name, value), y: HEIGHT - 5, "text-anchor": "middle" }, short(value));
    }
  }

  function drawCurve(svg, name, group, colour, dashed) {
    let path = "", pen = "M";
    for (const value of values[name]) {
      const times = ratio(group, { ...chosen, [name]: value });
      if (times) path += `${pen}${x(name, value)} ${y(times)}`;
      pen = times ? "L" : "M";
    }
    add(svg, "path", { d: path, stroke: colour, class: dashed ? "curve dashed" : "curve" });
    const here = ratio(group, chosen);
    if (here) add(svg, "circle", { cx: x(name, chosen[name]), cy: y(here), r: 4.5, fill: colour });
  }

  function describe(group) {
    const times = ratio(group, chosen);
    if (!times) return "no estimate: the table does not allow these values";
    const people = Math.round(populations.get(key(group, chosen))).toLocaleString("en-GB");
    const change = Math.round(100 * (times - 1));
    const words = change ? `${Math.abs(change)}% ${change > 0 ? "above" : "below"}` : "the same as";
    return `${people} people, ${words} the usual estimate`;
  }

  const image = document.querySelector(`#${label} img`);
  const widget = Object.assign(document.createElement("div"), { className: "movable" });
  add(widget, "p", { class: "hint" }, "Move the sliders. Each panel shows the estimate as a multiple of the "
    + "usual one, along one setting, with the other two where you have put them.");
  const panels = add(widget, "div", { class: "panels" });
  const readings = add(widget, "div", { "aria-live": "polite" });
  const parts = names.map(name => {
    const panel = add(panels, "label");
    const title = add(panel, "span");
    const svg = add(panel, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" });
    const slider = add(panel, "input", { type: "range", name, max: values[name].length - 1 });
    slider.value = values[name].indexOf(1);
    slider.addEventListener("input", () => { chosen[name] = values[name][slider.value]; draw(); });
    return { name, title, svg, slider };
  });

  function draw() {
    for (const { name, title, svg, slider } of parts) {
      title.textContent = `${SETTINGS[name][0]} = ${short(chosen[name])}, ${SETTINGS[name][1]}`;
      slider.setAttribute("aria-valuetext", short(chosen[name]));
      svg.replaceChildren();
      drawAxes(svg, name);
      groups.forEach((group, index) => drawCurve(svg, name, group, COLOURS[index % 4], index % 2));
    }
    readings.replaceChildren();
    groups.forEach((group, index) => {
      const line = add(readings, "p", { class: "reading" });
      add(line, "span", { class: "key", style: `border-top: 3px ${index % 2 ? "dashed" : "solid"} ${COLOURS[index % 4]}` });
      add(line, "strong", {}, group);
      line.append(`: ${describe(group)}`);
    });
  }

  draw();
  image.classList.add("still");
  image.after(widget);
}
