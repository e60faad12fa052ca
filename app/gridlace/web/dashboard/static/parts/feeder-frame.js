// What a feeder's pages share: its heading, its standing, the time bar, and the data for them.

import { downloadFile, feederPath, get, getAll, Memo } from "../core/api.js";
import { h, Region } from "../core/dom.js";
import { counted, iso, localDate, moment, ms, ratingKva, seconds } from "../core/format.js";
import { link, linkWithin, route } from "../core/route.js";
import { isOperator } from "../core/session.js";
import { isInNetwork, MODELS, resultTroubles, riskText } from "../core/words.js";
import { showNotices } from "./feeder-notices.js";
import { feederLink } from "./network.js";
import { chosenTime, TimeBar } from "./time-bar.js";
import { acting, badge, button, notice } from "./widgets.js";

// The limit of the API's profile.
export const LINES_MAX = 20_000;

const BASES = { site: "limits at the meter", flexible: "limits on added power" };

export class FeederFrame {
  #heading = new Region("div", { class: "heading" });
  #standing = new Region("div", { class: "stack" });
  #troubles = new Region("div", { class: "stack" });
  #outcome = h("div", { class: "stack" });
  #timeBar = new TimeBar();
  #live = new Memo();
  #versions = new Memo(3);
  #runs = new Memo(2);
  #forecaster = new Memo();
  #profiles = new Memo(8);

  /** A page that is not `timed` has no time bar, and shows the version in service. */
  constructor({ feeder = "", connection, timed = true, showsResult = timed }) {
    Object.assign(this, { id: feeder, connection, timed });
    this.#timeBar.element.hidden = !timed;
    this.#troubles.element.hidden = !showsResult;
    this.elements = [
      this.#heading.element,
      this.#outcome,
      this.#standing.element,
      this.#timeBar.element,
      this.#troubles.element,
    ];
  }

  async load({ signal, fresh }) {
    const time = chosenTime();
    const span = { from: iso(time.from), to: iso(time.to) };
    const loadBoth = () =>
      Promise.all([
        get("overview", { feeder: this.id }, signal),
        getAll(feederPath(this.id, "/timeline"), span, signal),
      ]);
    const [overview, timeline] = await this.#live.get(span, loadBoth, fresh);
    // At once, so that the slider does not wait for the rest.
    this.#timeBar.show(time, timeline.items);
    const [standing] = overview.items;
    const period = timeline.items.find(
      (each) => this.timed && ms(each.start) <= time.at && time.at < ms(each.end),
    );
    const version =
      period?.feeder_version ?? standing?.version ?? timeline.items.at(-1)?.feeder_version ?? 1;
    const feeder = await this.#versions.get(version, () =>
      get(feederPath(this.id), { version }, signal),
    );
    const failed = standing?.attention.find((each) => each.kind === "failed_run");
    const runOf = (id) => id && this.#runs.get(id, () => get(`runs/${id}`, {}, signal));
    const [failedRun, warnedRun] = [await runOf(failed?.run), await runOf(standing?.warned_run)];
    const data = {
      writeFailure: overview.write_failure,
      time,
      span,
      now: overview.at,
      standing,
      timeline,
      period,
      feeder,
      failedRun,
      warnedRun,
    };
    const askForecaster = () => get(feederPath(this.id, "/forecast"), {}, signal);
    if (feeder.forecast && standing)
      data.forecaster = await this.#forecaster.get(version, askForecaster, fresh);
    if (period?.result.violations.length && feeder.lines.length <= LINES_MAX)
      data.byError = (await this.profile(data, signal)).broken_by_error;
    return data;
  }

  profile({ period, time }, signal) {
    const load = () => get(feederPath(this.id, "/profile"), { at: iso(time.at) }, signal);
    return this.#profiles.get(period, load);
  }

  show(data) {
    const { time, standing, timeline, period, feeder, byError } = data;
    this.#heading.show([standing?.level, standing?.network, feeder.version, route()], () =>
      this.#drawHeading(standing, feeder),
    );
    showNotices(this.#standing, data, { withWarnings: route().name === "feeder" });
    const notes = period?.result.forecast?.notes ?? [];
    const troubles = period && [
      ...resultTroubles(period.result, byError),
      ...notes.map((note) => ["notice", note]),
    ];
    const nearest = !period && nearestServed(timeline, time.at);
    this.#troubles.show([troubles, nearest], () =>
      period ? troubles.map(([level, text]) => notice(level, text)) : this.#drawGap(nearest),
    );
  }

  #drawGap(nearest) {
    const { name } = route();
    const jump = (at) =>
      h(
        "a",
        { href: linkWithin(name, { connection: this.connection, at, day: null }) },
        `Go to ${moment(at)}`,
      );
    const upload =
      isOperator() && h("a", { href: link("upload", { feeder: this.id }) }, "Upload a state");
    return notice(
      "warning",
      "No envelopes are in force at this time, so gateways use their firm limits. ",
      nearest ? jump(nearest) : upload,
    );
  }

  #drawHeading(standing, feeder) {
    const { id, connection } = this;
    const crumbs = [
      h("a", { href: link("") }, "Network"),
      [...new Set([standing?.network, feeder.upstream])].map(
        (above) => above && above !== id && feederLink(above),
      ),
      connection && h("a", { href: linkWithin("feeder") }, id),
    ];
    const facts = [
      MODELS[feeder.model],
      ratingKva(feeder.source.rating_kva),
      feeder.downstream.length > 0 && `feeds ${counted(feeder.downstream.length, "feeder")}`,
      counted(feeder.connections.length, "connection"),
      feeder.connections.length > 0 && BASES[feeder.basis],
      feeder.forecast && `forecasts at ${riskText(feeder.forecast.risk)} risk`,
      feeder.lease_s ? `lease ${seconds(feeder.lease_s)}` : "no lease",
      `version ${feeder.version}`,
    ].filter(Boolean);
    const status = standing ? badge(standing.level) : badge("notice", "Retired");
    return [
      h(
        "div",
        {},
        h("nav", { class: "crumbs", "aria-label": "Breadcrumb" }, crumbs),
        h(
          "div",
          { class: "title" },
          h("h1", {}, connection ?? id),
          !connection && [status, h("span", { class: "detail" }, facts.join(" · "))],
        ),
      ),
      h("div", { class: "tools" }, this.#drawActions()),
      !connection && this.#drawTabs(standing, feeder),
    ];
  }

  #drawTabs(standing, feeder) {
    const tab = (name, text) =>
      h("a", { href: linkWithin(name), "aria-current": route().name === name && "page" }, text);
    return h(
      "nav",
      { class: "tabs", "aria-label": "Feeder" },
      tab("feeder", "Headroom"),
      !feeder.downstream.length && [
        tab("meters", "Meters"),
        tab("service", "Service"),
        tab("calibration", "Calibrate"),
      ],
      !isInNetwork(feeder) && tab("study", "What if"),
      h("a", { href: link("runs", { feeder: this.id }) }, "Runs"),
      standing?.network &&
        h("a", { href: link("", { network: standing.network }) }, "Whole network"),
    );
  }

  #drawActions() {
    const { id: feeder, connection } = this;
    const download = () => {
      const { from, to } = chosenTime();
      const name = [feeder, connection, localDate(from)].filter(Boolean).join("-");
      return downloadFile(
        "envelopes",
        { feeder, connection, from: iso(from), to: iso(to) },
        name,
        "csv",
      );
    };
    return [
      this.timed && button("Download CSV", acting(this.#outcome, download)),
      isOperator() &&
        h("a", { class: "button", href: link("overrides", { feeder, connection }) }, "Override…"),
    ];
  }
}

function nearestServed({ items, earlier, later }, at) {
  return (
    items.find((each) => ms(each.start) > at)?.start ?? items.at(-1)?.start ?? later ?? earlier
  );
}
