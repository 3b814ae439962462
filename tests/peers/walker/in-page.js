// Functions that the walker runs inside a page.
/* global document, location */

/** What a person sees and can do. A button's `key` is the same on each row of a list, and on each visit. */
export function survey() {
  const isShown = (element) => element.checkVisibility() || element.closest('details');
  const label = (element) => {
    const copy = element.cloneNode(true);
    for (const unseen of copy.querySelectorAll('.unseen')) unseen.remove();
    return copy.textContent.trim();
  };
  const heading = document.querySelector('h1')?.textContent.trim() ?? '';
  const submitting = [...document.querySelectorAll('button')].filter((one) => one.form && one.type === 'submit' && isShown(one));
  // Pages with the same address and buttons are one page, as those of two ordinary users are.
  const shape = `${location.pathname} ${[...new Set(submitting.map(label))]}`;
  const button = (element) => {
    const action = element.getAttribute('formaction') ?? element.form.getAttribute('action');
    const target = action ? new URL(action, location.href).pathname : location.pathname;
    const value = element.name === 'do' || element.name === 'decision' ? element.value : '';
    return {
      index: [...document.querySelectorAll('button')].indexOf(element),
      label: label(element),
      key: `${target} ${label(element)} ${value}`,
      // The header is the same on every page.
      shape: element.closest('header') ? '' : shape,
      fields: [...element.form.querySelectorAll('input, select')].map(({ name }) => name),
      kind: element.form.elements.do?.value ?? '',
      needsPasskey: element.form.dataset.passkey === 'get',
    };
  };
  // A link to a place on the same page loads nothing, and is no way onward.
  const links = [...document.links].filter((link) => isShown(link) && !link.getAttribute('href').startsWith('#'));
  return {
    isOurs: document.querySelector('link[href*="/assets/style.css"]') !== null,
    hasNavigation: document.querySelector('header nav') !== null,
    // Every page has the link to the start page, so it does not show that this one leads on.
    leadsOn: submitting.length > 0 || links.some((link) => !link.matches('header .start')),
    refusalLinks: document.querySelector('.reference') ? links.filter((link) => link.closest('main')).map(label) : [],
    heading,
    otherNames: [document.title.split(' · ')[0], ...[...document.querySelectorAll('h2')].map(label)],
    text: document.body?.innerText ?? '',
    alert: [...document.querySelectorAll('[role=alert]')].filter(isShown).map(label).join(' '),
    notice: document.querySelector('[role=status] p')?.textContent ?? '',
    links: links.map((link) => ({ label: label(link), href: link.href })),
    buttons: submitting.map(button),
  };
}

/** What makes a page distinct: the kinds of element that it has, and its own words. A list's length and a notice do not. */
export function outline() {
  const body = document.body.cloneNode(true);
  for (const varying of body.querySelectorAll('.notice, .console [role=alert], [role=status], svg, .unseen')) varying.remove();
  const kind = (element) => [element.tagName, element.className, element.type, element.ariaInvalid].join();
  const kinds = [...body.querySelectorAll('header > *, main *')].map(kind);
  for (const name of body.querySelectorAll('strong, code, bdi')) name.remove();
  const worded = body.querySelectorAll('main button, h2, .narrow main :is(h1, p, a)');
  const words = [...worded].map((element) => element.textContent.replace(/\S*\d\S*/g, ''));
  return [location.pathname, ...new Set([...kinds, ...words].sort())].join('\n');
}

/** Sends an empty form, as a page of an app would. */
export function post(action) {
  document.body.appendChild(Object.assign(document.createElement('form'), { method: 'post', action })).submit();
}

/** Fills in the form of a button, as its labels and attributes ask. Gives the fields that it has no answer for. */
export function fill(button, { answers, code }) {
  const { form } = button;
  button.closest('details')?.setAttribute('open', '');
  const isNewAccount = !form.querySelector('[autocomplete=current-password]') && form.elements.email;
  const answer = (input) => {
    const confirmation = /\btype (\S+)/i.exec(input.labels[0]?.textContent ?? '')?.[1];
    if (confirmation) return confirmation;
    if (input.autocomplete === 'one-time-code') return code;
    if (input.autocomplete === 'new-password') return 'a brand new password';
    if (input.type === 'password') return answers.password;
    if (input.type === 'email') return 'newcomer@example.com';
    if (input.name === 'username' && isNewAccount) return 'newcomer';
    return answers[input.name];
  };
  const fields = [...form.querySelectorAll('input')].filter((input) => input.checkVisibility());
  const empty = fields.filter((input) => input.value === '' && (input.required || form.method === 'post'));
  for (const input of empty) input.value = answer(input) ?? '';
  for (const list of form.querySelectorAll('select')) list.value = answers[list.name] ?? list.value;
  for (const box of fields) box.checked &&= answers[box.name] !== false;
  const scopes = fields.filter((input) => input.type === 'checkbox' && input.name.startsWith('scope'));
  if (scopes.length > 0 && !scopes.some((box) => box.checked)) scopes[0].checked = true;
  return fields.filter((input) => !input.checkValidity()).map((input) => input.name);
}

/** How many controls the Tab key must reach. Of a group of radio buttons it stops at one. */
export function countTabStops() {
  const controls = [...document.querySelectorAll('a[href], button, input, select, textarea, summary')];
  const stops = controls.filter((control) => control.checkVisibility() && !control.disabled && control.type !== 'radio');
  globalThis.unreached = new Set(stops);
  globalThis.unmarked = new Set();
  document.activeElement?.blur();
  document.addEventListener('focusin', ({ target }) => {
    globalThis.unreached.delete(target);
    const { outlineStyle, boxShadow } = globalThis.getComputedStyle(target);
    if (outlineStyle === 'none' && boxShadow === 'none') globalThis.unmarked.add(target);
  });
  return stops.length;
}

/** The controls that the Tab key has not reached, or that did not show that they had the focus. */
export function missedTabStops() {
  return [...globalThis.unreached, ...globalThis.unmarked].map((control) => control.outerHTML.slice(0, 80));
}
