"use strict";

const POLL_MS = 500;
const LEAST_LATENCY_SLOTS = 50;
const LEAST_MOTION_MM = 1;
const byId = (id) => document.getElementById(id);
let shownImage = "";

function drawLines(svg, segments) {
  svg.replaceChildren(...segments.map((ends) => {
    const line = document.createElementNS(svg.namespaceURI, "line");
    ["x1", "y1", "x2", "y2"].forEach((name, index) => line.setAttribute(name, ends[index]));
    return line;
  }));
}

function showStatus(text) {
  byId("status").textContent = byId("status").className = text;
}

function showImage(image) {
  const key = image && `${image.scan}-${image.number}-${image.part ?? "whole"}`;
  if (!key || key === shownImage) return;
  shownImage = key;
  for (const name of ["image", "kspace"]) {
    byId(name).src = `${name}.png?${key}`;
    byId(name).hidden = false;
  }
  byId("image-caption").textContent = `Image ${image.number} of scan ${image.scan}${image.part ? ", as it builds" : ""}`;
}

function showPlan(plan, image) {
  if (!plan) return;
  // Another scan's k-space would be a misleading backdrop.
  byId("kspace").hidden = image?.scan !== plan.scan;
  const rows = plan.lines && (plan.matrix || Math.max(...plan.lines) + 1);
  const segment = plan.lines
    ? (row) => [-1, (2 * row + 1) / rows - 1, 1, (2 * row + 1) / rows - 1]
    : (angle) => [-Math.cos(angle), -Math.sin(angle), Math.cos(angle), Math.sin(angle)];
  const entries = plan.lines ?? plan.angles;
  drawLines(byId("plan"), entries.map(segment));
  drawLines(byId("repeated"), plan.repeated.map(segment));
  byId("plan-caption").textContent =
    `${entries.length} ${plan.lines ? "lines" : "spokes"} for frame ${plan.frame ?? 0} of scan ${plan.scan}` +
    (plan.repeated.length ? `; ${plan.repeated.length} repeated, in red` : "");
  showEstimates(plan.estimates, plan.target_error);
}

function showEstimates(estimates, target) {
  byId("estimate-section").hidden = !target;
  if (!target) return;
  const top = 1.15 * Math.max(target, ...estimates);
  const percent = (share) => `${(100 * share).toFixed(1)}%`;
  const points = estimates.map((error, index) => [(index + 0.5) / estimates.length, 1 - error / top]);
  drawLines(byId("estimate"), points.map((point, index) => [...points[Math.max(index - 1, 0)], ...point]));
  drawLines(byId("target"), [[0, 1 - target / top, 1, 1 - target / top]]);
  byId("estimate-top").textContent = percent(top);
  byId("estimate-caption").textContent =
    `Target ${percent(target)}` + (estimates.length ? `; last estimate ${percent(estimates.at(-1))}` : "");
}

function showMotion(motion) {
  byId("motion-section").hidden = !motion;
  if (!motion) return;
  const largestMm = Math.max(...motion.mm);
  const topMm = 1.15 * Math.max(largestMm, LEAST_MOTION_MM);
  const points = motion.mm.map((mm, shot) => [(shot + 0.5) / motion.mm.length, 0.98 - mm / topMm]);
  byId("motion").setAttribute("points", points.join(" "));
  byId("motion-top").textContent = `${topMm.toFixed(1)} mm`;
  byId("motion-caption").textContent =
    `${motion.mm.length} shots of scan ${motion.scan}; at most ${largestMm.toFixed(1)} mm`;
}

function showWarnings(scans) {
  const items = scans.flatMap((scan) => scan.warnings.map((text) => {
    const item = document.createElement("li");
    item.textContent = `${scan.name}: ${text.replace(/^WARNING: /, "")}`;
    return item;
  }));
  byId("warnings").replaceChildren(...items);
  byId("warning-section").hidden = !items.length;
}

function showLatency(latenciesMs) {
  if (!latenciesMs.length) return;
  const topMs = 1.15 * Math.max(...latenciesMs);
  const slots = Math.max(latenciesMs.length, LEAST_LATENCY_SLOTS);
  drawLines(byId("latency"), latenciesMs.map((ms, index) => {
    const x = (index + 0.5) / slots;
    return [x, 1, x, 1 - ms / topMs];
  }));
  const sorted = [...latenciesMs].sort((a, b) => a - b);
  const at = (share) => sorted[Math.floor(share * (sorted.length - 1))].toFixed(1);
  byId("latency-top").textContent = `${topMs.toFixed(0)} ms`;
  byId("latency-caption").textContent = `Last ${sorted.length} images: median ${at(0.5)} ms, 95% ${at(0.95)} ms`;
}

function showScans(scans) {
  byId("scans").replaceChildren(...scans.map((scan) => {
    const row = document.createElement("tr");
    const latency = scan.latency_ms === null ? "" : `${scan.latency_ms.toFixed(1)} ms`;
    const cells = [scan.name, scan.chain, scan.outcome, `${scan.duration_s.toFixed(1)} s`,
      scan.readout_count, scan.image_count, latency, scan.message];
    for (const text of cells) row.insertCell().textContent = text;
    row.cells[2].className = scan.outcome;
    return row;
  }));
}

async function refresh() {
  try {
    const state = await (await fetch("state.json")).json();
    showStatus(state.draining ? "draining" : state.fault ? "unhealthy" : "serving");
    showImage(state.image);
    showPlan(state.plan, state.image);
    showMotion(state.motion);
    showWarnings(state.scans);
    showLatency(state.latencies_ms);
    showScans(state.scans);
  } catch {
    showStatus("unreachable");
  }
  setTimeout(refresh, POLL_MS);
}

refresh();
