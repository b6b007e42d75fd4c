!> A dense symmetric matrix H, stored as its lower triangle, with a deferred update of rank two.
!> The update is made by the same pass over H that forms the next products.
module dense
  use tiling, only: wp, ip
  implicit none (type, external)
  private
  public :: dense_matrix, update_and_multiply, element

  !> H = triangle + left right', where both factors are n by 2.
  type :: dense_matrix
    real(wp), pointer, contiguous :: triangle(:, :) => null()
    real(wp), pointer, contiguous :: left(:, :) => null(), right(:, :) => null()
  end type dense_matrix

contains

  !> Fold the deferred update into the triangle, and return H u and H v.
  subroutine update_and_multiply(matrix, u, v, hu, hv)
    type(dense_matrix), intent(inout) :: matrix
    real(wp), contiguous, intent(in) :: u(:), v(:)
    real(wp), contiguous, intent(out) :: hu(:), hv(:)

    call sweep(size(u, kind=ip), matrix%triangle, matrix%left, matrix%right, u, v, hu, hv)
    matrix%left = 0
    matrix%right = 0
  end subroutine update_and_multiply

  pure subroutine sweep(n, triangle, left, right, u, v, hu, hv)
    integer(ip), intent(in) :: n
    real(wp), intent(inout) :: triangle(n, n)
    real(wp), intent(in) :: left(n, 2), right(n, 2), u(n), v(n)
    real(wp), intent(out) :: hu(n), hv(n)
    real(wp) :: entry, with_u, with_v
    integer(ip) :: i, j

    hu = 0
    hv = 0
    do j = 1, n
      triangle(j, j) = triangle(j, j) + (left(j, 1) * right(j, 1) + left(j, 2) * right(j, 2))
      with_u = triangle(j, j) * u(j)
      with_v = triangle(j, j) * v(j)
      do i = j + 1, n
        entry = triangle(i, j) + (left(i, 1) * right(j, 1) + left(i, 2) * right(j, 2))
        triangle(i, j) = entry
        hu(i) = hu(i) + entry * u(j)
        hv(i) = hv(i) + entry * v(j)
        with_u = with_u + entry * u(i)
        with_v = with_v + entry * v(i)
      end do
      hu(j) = hu(j) + with_u
      hv(j) = hv(j) + with_v
    end do
  end subroutine sweep

  pure real(wp) function element(matrix, i, j)
    type(dense_matrix), intent(in) :: matrix
    integer(ip), intent(in) :: i, j

    associate (row => max(i, j), column => min(i, j))
      element = matrix%triangle(row, column) + (matrix%left(row, 1) * matrix%right(column, 1) &
                                                + matrix%left(row, 2) * matrix%right(column, 2))
    end associate
  end function element

end module dense
