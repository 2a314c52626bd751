// Fetches this page again every second. All figures are written by the server, so no number
// passes through JavaScript's floats, and no text is ever put together into markup here.
"use strict";

const PAUSE_MS = 1000;
const PATIENCE_MS = 4000;
const FAILURES_UNTIL_GONE = 2;

// Changing only what differs keeps the reader's focus, selection and scroll position.
function morph(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  if (shown.nodeName !== fresh.nodeName) return shown.replaceWith(fresh);
  if (shown.nodeType !== Node.ELEMENT_NODE) return void (shown.nodeValue = fresh.nodeValue);
  for (const name of shown.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  const old = [...shown.childNodes];
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => (old[index] ? morph(old[index], node) : shown.append(node)));
  old.slice(wanted.length).forEach((node) => node.remove());
}

async function refresh(live) {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const fresh = page.getElementById("live");
  if (!fresh) throw new Error(`HTTP ${response.status}`); // a proxy's error page, say
  document.title = page.title;
  morph(live, fresh);
}

function showGone(live) {
  const [sign, title] = ["⚠", "The service is gone"];
  const notice = live.querySelector(".state .notice");
  const heading = notice.querySelector("strong");
  notice.className = "notice alarm";
  notice.querySelector(".sign").textContent = sign;
  heading.textContent = title;
  heading.parentNode.replaceChildren(heading, " It does not answer. What is shown is old.");
  notice.parentNode.replaceChildren(notice);
  document.title = `${sign} ${title} · qkdpost`;
  live.classList.add("stale");
}

async function follow(live) {
  for (let failures = 0; ; ) {
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
    try {
      await refresh(live);
      failures = 0;
    } catch {
      if (++failures === FAILURES_UNTIL_GONE) showGone(live);
    }
  }
}

follow(document.getElementById("live"));
