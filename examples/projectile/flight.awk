# A ball thrown through air, by Euler's method. Reads "key value" lines; prints range and height.
{ given[$1] = $2 }
END {
    step = given["step"]; angle = given["angle"] * atan2(1, 1) / 45
    u = given["speed"] * cos(angle); w = given["speed"] * sin(angle)
    do {
        x += step * u; z += step * w
        if (z > height) height = z
        if (z < 0) x -= z * u / w    # back along the last step, to the ground
        resistance = given["drag"] * sqrt(u * u + w * w)
        u -= step * resistance * u; w -= step * (resistance * w + 9.81)
    } while (z >= 0)
    printf "range = %.12g\nheight = %.12g\n", x, height
}
