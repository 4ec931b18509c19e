// Pandoc's template for the PDF. Sections, figures, tables and equations arrive numbered by quarto.lua.

#let accent = rgb("#0b5c94")
#let horizontalrule = line(length: 100%, stroke: 0.4pt)
#let divider() = horizontalrule
#let numbered-equation(number, body) = {
  set math.equation(numbering: _ => number)
  body
}
#let callout(kind, title, body) = {
  let tints = (tip: "#009e73", warning: "#e69f00", caution: "#e69f00", important: "#d55e00")
  let stroke = (left: 2.5pt + rgb(tints.at(kind, default: "#0072b2")))
  block(width: 100%, inset: 9pt, fill: luma(247), stroke: stroke)[#block(sticky: true, strong(title)) #body]
}

#set document(title: [$title$], date: none)
#set page(paper: "a4", margin: (x: 2.5cm, y: 2.6cm))
#set text(font: ("Libertinus Serif", "New Computer Modern Math"), size: 11pt, lang: "en", region: "GB")
#set par(justify: true)
#show link: set text(fill: accent)
// Code with long lines is set smaller before it is wrapped, and only a long block runs over pages.
#show raw.where(block: true): set par(justify: false)
#show raw.where(block: true): it => {
  let longest = calc.max(..it.text.split("\n").map(line => line.clusters().len()))
  set text(size: calc.max(6.5pt, calc.min(8pt, 720pt / calc.max(longest, 1))))
  block(width: 100%, inset: 7pt, fill: luma(247), breakable: it.lines.len() > 30, it)
}
#show heading: set par(justify: false)
#show heading: set block(above: 1.6em, below: 0.9em)
#show heading.where(level: 1): it => pagebreak(weak: true) + block(below: 1.2em, text(size: 21pt, it))

#set figure(numbering: none)
#show figure.where(kind: image): set figure(placement: auto)
#show image: it => block(width: 85%, it)
#set image(width: 100%)
#show figure: set block(spacing: 1.6em)
#show figure.caption: it => block(width: 100%, sticky: it.position == top, align(left, text(size: 9.5pt, it.body)))
#show figure.where(kind: table): set figure.caption(position: top)
// A long table may run over pages; a short one stays whole.
#show figure.where(kind: table): it => layout(area => {
  set block(breakable: measure(it.body, width: area.width).height > 9cm)
  it
})
#show figure.where(kind: table): set block(breakable: true)
#set table(inset: (x: 5pt, y: 3.5pt), stroke: none, fill: (_, row) => if row > 0 and calc.even(row) { luma(247) })
#set table.hline(stroke: 0.5pt)
#show table.cell.where(y: 0): set text(weight: "bold")
// A wide table is set smaller before its text is wrapped.
#show table: it => layout(area => {
  set par(justify: false)
  set text(size: 9.5pt, hyphenate: false)
  context {
    set text(size: calc.max(8pt, 9.5pt * calc.min(1, 0.96 * area.width / measure(it).width)))
    block(stroke: (y: 0.8pt), it)
  }
})

#page(margin: (x: 3cm, top: 8cm))[
  #set par(justify: false)
  #text(size: 30pt, weight: "bold")[$title$]

  #text(size: 15pt)[$subtitle$]
  #v(1.5cm)
  $author$
  #v(1fr)
  #text(size: 9.5pt)[$page-footer$]
]

#set page(numbering: "1")
#show outline.entry.where(level: 1): set block(above: 1.1em)
#show outline.entry.where(level: 1): set text(weight: "bold")
#outline(depth: 2, indent: 1.2em)

$body$
